namespace TorchAdmm.Cli;

/// <summary>For commands that the tool shows, and a user may paste.</summary>
internal static class Shell
{
    /// <summary>In quotes, if this system's shell would need them.</summary>
    public static string Word(string word)
    {
        if (word.Length > 0 && word.All(c => char.IsAsciiLetterOrDigit(c) || "-_./:=,%".Contains(c, StringComparison.Ordinal)))
            return word;
        return OperatingSystem.IsWindows()
            ? $"\"{word.Replace("\"", "\"\"", StringComparison.Ordinal)}\""
            : $"'{word.Replace("'", "'\\''", StringComparison.Ordinal)}'";
    }
}
