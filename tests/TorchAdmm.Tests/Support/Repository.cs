namespace TorchAdmm.Tests;

internal static class Repository
{
    public static string Root { get; } = FindRoot(new(AppContext.BaseDirectory));

    public static string Digits => Path.Combine(Root, "data", "digits.csv");

    public static string BreastCancer => Path.Combine(Root, "data", "breast-cancer.csv");

    public static string HeartDisease => Path.Combine(Root, "data", "heart-disease.csv");

    public static string Fixture(string name) => Path.Combine(Root, "tests", "TorchAdmm.Tests", "Fixtures", name);

    /// <summary>The C# files under a folder of <c>src</c>, by their paths within it, and without their comments.</summary>
    public static Dictionary<string, string> Sources(string folder = "")
    {
        string root = Path.Combine(Root, "src", folder);
        return Directory
            .GetFiles(root, "*.cs", SearchOption.AllDirectories)
            .ToDictionary(
                path => Path.GetRelativePath(root, path).Replace('\\', '/'),
                path => string.Join('\n', File.ReadLines(path).Where(line => !line.TrimStart().StartsWith("//", StringComparison.Ordinal)))
            );
    }

    private static string FindRoot(DirectoryInfo folder) =>
        File.Exists(Path.Combine(folder.FullName, "TorchAdmm.sln")) ? folder.FullName : FindRoot(folder.Parent!);
}

internal sealed class TempFolder : IDisposable
{
    public string Path { get; } = Directory.CreateTempSubdirectory("torchadmm-").FullName;

    public string this[string name] => System.IO.Path.GetFullPath(name, Path);

    public string Write(string name, string text) => Write(name, System.Text.Encoding.UTF8.GetBytes(text));

    public string Write(string name, byte[] bytes)
    {
        File.WriteAllBytes(this[name], bytes);
        return this[name];
    }

    public void Dispose() => Directory.Delete(Path, recursive: true);
}
