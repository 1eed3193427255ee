using Microsoft.Extensions.Logging;

namespace TorchAdmm.Cli;

/// <summary>Results go to the output, and everything else to the error stream.</summary>
/// <param name="Output">Standard output.</param>
/// <param name="Error">Standard error.</param>
/// <param name="IsInteractive">Whether standard error is a terminal, on which progress can be animated.</param>
internal sealed record Terminal(TextWriter Output, TextWriter Error, bool IsInteractive = false) : ILogger
{
    /// <summary>Users' text, without the control characters that a terminal would act on.</summary>
    public static string Printable(string text) => string.Concat(text.Select(c => char.IsControl(c) ? ' ' : c));

    public void Note(string text) => Error.WriteLine(Printable(text));

    /// <summary>Writes a file atomically, or to standard output if there is no path.</summary>
    public void WriteResult(string? path, Action<TextWriter> write)
    {
        if (Directory.Exists(path))
            throw new ArgumentException($"{path} is a folder. Give --out the name of a file.");
        if (path is null or "-")
            write(Output);
        else
            AtomicFile.WriteText(path, write);
    }

    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel >= LogLevel.Information;

    public void Log<TState>(
        LogLevel logLevel,
        EventId eventId,
        TState state,
        Exception? exception,
        Func<TState, Exception?, string> formatter
    )
    {
        if (IsEnabled(logLevel))
            Note((logLevel >= LogLevel.Warning ? "warning: " : "") + formatter(state, exception));
    }
}
