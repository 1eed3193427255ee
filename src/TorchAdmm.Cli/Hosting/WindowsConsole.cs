using System.Text;

namespace TorchAdmm.Cli;

/// <summary>
/// The tool writes UTF-8, and a Windows console expects a code page without ε or most users' own letters. The shell shares that setting, so
/// it is put back afterwards.
/// </summary>
internal sealed class WindowsConsole : IDisposable
{
    private static readonly UTF8Encoding Utf8 = new(encoderShouldEmitUTF8Identifier: false);

    private readonly Encoding _before = Console.OutputEncoding;

    public WindowsConsole()
    {
        TrySet(Utf8);
        Console.SetError(new StreamWriter(Console.OpenStandardError(), Utf8) { AutoFlush = true });
    }

    public void Dispose() => TrySet(_before);

    private static void TrySet(Encoding encoding)
    {
        try
        {
            Console.OutputEncoding = encoding;
        }
        catch (IOException)
        {
            // A service has no console.
        }
    }
}
