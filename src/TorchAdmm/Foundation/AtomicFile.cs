using System.Diagnostics;
using System.Text;

namespace TorchAdmm;

/// <summary>Writes a file whole or not at all.</summary>
internal static class AtomicFile
{
    /// <summary>Windows cannot replace a file while it is open, as it briefly is in a virus scanner, an indexer or a reader of ours.</summary>
    private static readonly TimeSpan PatienceWithReaders = TimeSpan.FromSeconds(3);

    public static void Write(string path, Action<Stream> write)
    {
        // Renaming over a device such as /dev/stdout would replace it.
        path = Path.GetFullPath(path);
        if (IsDevice(path))
        {
            using var device = File.OpenWrite(path);
            write(device);
            return;
        }

        Directory.CreateDirectory(Path.GetDirectoryName(path)!);
        string temporary = $"{path}.{Guid.NewGuid():N}.tmp";
        try
        {
            using (var stream = new FileStream(temporary, FileMode.CreateNew, FileAccess.ReadWrite, FileShare.None, 1 << 16))
            {
                write(stream);
                stream.Flush(flushToDisk: true);
            }

            Replace(path, temporary);
        }
        finally
        {
            File.Delete(temporary);
        }
    }

    public static void WriteText(string path, Action<TextWriter> write) => Write(path, stream =>
        {
            using var writer = new StreamWriter(stream, new UTF8Encoding(false), leaveOpen: true) { NewLine = "\n" };
            write(writer);
        });

    private static bool IsDevice(string fullPath) =>
        OperatingSystem.IsWindows()
            ? fullPath.StartsWith(@"\\.\", StringComparison.Ordinal)
            : fullPath.StartsWith("/dev/", StringComparison.Ordinal) && !fullPath.StartsWith("/dev/shm/", StringComparison.Ordinal);

    private static void Replace(string path, string replacement)
    {
        for (var clock = Stopwatch.StartNew(); ; Thread.Sleep(20))
        {
            try
            {
                File.Move(replacement, path, overwrite: true);
                return;
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException && OperatingSystem.IsWindows() && File.Exists(path))
            {
                if (clock.Elapsed > PatienceWithReaders)
                    throw new IOException(
                        $"{path} is read-only or open in another program, such as a spreadsheet. Close it there, and try again.",
                        e
                    );
            }
        }
    }
}
