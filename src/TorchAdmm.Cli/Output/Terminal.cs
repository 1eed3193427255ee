using Microsoft.Extensions.Logging;

namespace TorchAdmm.Cli;

/// <summary>Results go to the output, and everything else to the error stream.</summary>
internal sealed class Terminal(TextWriter output, TextWriter error, bool isInteractive = false) : TextLogger(LogLevel.Information)
{
    public TextWriter Output => output;

    public TextWriter Error => error;

    /// <summary>Whether the error stream is a terminal, on which progress can be animated.</summary>
    public bool IsInteractive => isInteractive;

    public void Note(string text) => Error.WriteLine(ForeignText.Printable(text));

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

    protected override void Write(LogLevel level, EventId kind, string text) => Note(level >= LogLevel.Warning ? $"warning: {text}" : text);
}
