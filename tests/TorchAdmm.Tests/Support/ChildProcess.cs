using System.Diagnostics;
using System.Text;

namespace TorchAdmm.Tests;

/// <summary>A process that a test started, and that ends with the test.</summary>
internal sealed class ChildProcess : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(90);

    private readonly Process _process;
    private readonly StringBuilder _output = new(),
        _error = new();

    public ChildProcess(IEnumerable<string> command, params (string Name, string Value)[] environment)
    {
        var start = new ProcessStartInfo(command.First(), command.Skip(1))
        {
            RedirectStandardOutput = true,
            RedirectStandardError = true,
            StandardOutputEncoding = Encoding.UTF8,
            StandardErrorEncoding = Encoding.UTF8,
        };
        foreach (var (name, value) in environment)
            start.Environment[name] = value;
        _process = Process.Start(start)!;
        _process.OutputDataReceived += (_, line) => Append(_output, line.Data);
        _process.ErrorDataReceived += (_, line) => Append(_error, line.Data);
        _process.BeginOutputReadLine();
        _process.BeginErrorReadLine();
    }

    public static string[] ToolCommand { get; } = CommandFor("TorchAdmm.Cli");

    /// <summary>This assembly, as the program in Program.cs.</summary>
    public static string[] TestsCommand { get; } = CommandFor("TorchAdmm.Tests");

    public int Id => _process.Id;

    public bool HasExited => _process.HasExited;

    public string Error
    {
        get
        {
            lock (_error)
                return _error.ToString();
        }
    }

    public static ChildProcess OfTool(FormattableString command, params (string, string)[] environment) =>
        new([.. ToolCommand, .. Tool.Split(command)], environment);

    public static string? Find(string program) =>
        (Environment.GetEnvironmentVariable("PATH") ?? "")
            .Split(Path.PathSeparator)
            .Append("/usr/sbin")
            .Select(folder => Path.Combine(folder, OperatingSystem.IsWindows() ? program + ".exe" : program))
            .FirstOrDefault(File.Exists);

    public void WaitUntil(Func<bool> condition)
    {
        for (var clock = Stopwatch.StartNew(); !condition(); Thread.Sleep(5))
            Assert.True(clock.Elapsed < Patience && (!_process.HasExited || condition()), "The condition never held: " + Error);
    }

    public void WaitToSay(string text) => WaitUntil(() => Error.Contains(text, StringComparison.Ordinal));

    public ToolResult WaitForExit()
    {
        Assert.True(_process.WaitForExit(Patience), "The process did not end: " + Error);
        _process.WaitForExit();
        return new(_process.ExitCode, _output.ToString(), Error);
    }

    public void Terminate() => Signal("TERM");

    public void Signal(string name)
    {
        using var kill = Process.Start("/bin/sh", ["-c", $"kill -{name} {_process.Id}"]);
        kill.WaitForExit();
    }

    public void Kill()
    {
        _process.Kill(entireProcessTree: true);
        _process.WaitForExit();
    }

    public void Dispose()
    {
        Kill();
        _process.Dispose();
    }

    /// <summary>Under Wine there is no dotnet, and each program brings its runtime.</summary>
    private static string[] CommandFor(string assembly)
    {
        string stem = Path.Combine(AppContext.BaseDirectory, assembly);
        return OperatingSystem.IsWindows() ? [stem + ".exe"] : ["dotnet", stem + ".dll"];
    }

    private static void Append(StringBuilder text, string? line)
    {
        lock (text)
            text.Append(line).Append(line is null ? "" : "\n");
    }
}

/// <summary>A test that needs a program, and is skipped visibly without it.</summary>
internal sealed class FactNeedingAttribute : FactAttribute
{
    public FactNeedingAttribute(string program) =>
        Skip = ChildProcess.Find(Program = program) is null ? $"{program} is not installed." : null;

    public string Program { get; }
}

internal sealed class TheoryNeedingAttribute : TheoryAttribute
{
    public TheoryNeedingAttribute(string program) =>
        Skip = ChildProcess.Find(Program = program) is null ? $"{program} is not installed." : null;

    public string Program { get; }
}
