using System.IO.Compression;

namespace TorchAdmm.Tables;

/// <summary>A file's bytes, unzipped if they are gzip, and readable many times even if they come from a pipe.</summary>
internal sealed class InputFile : IDisposable
{
    private readonly FileStream? _spooled;
    private readonly bool _isGzip;

    public InputFile(string path)
    {
        Path = path;
        if (!File.Exists(path))
            throw new FileNotFoundException($"There is no file {path}. Check the path.");

        using (var source = File.OpenRead(path))
        {
            if (!source.CanSeek)
            {
                _spooled = NewTemporary();
                source.CopyTo(_spooled);
            }
        }

        using var raw = OpenRaw();
        _isGzip = raw.Length >= 18 && raw.ReadByte() == 0x1f && raw.ReadByte() == 0x8b;
    }

    public string Path { get; }

    /// <summary>A file that only this user can read, and that goes when it is closed.</summary>
    public static FileStream NewTemporary() =>
        new(
            System.IO.Path.GetTempFileName(),
            FileMode.Open,
            FileAccess.ReadWrite,
            FileShare.ReadWrite | FileShare.Delete,
            1,
            FileOptions.DeleteOnClose
        );

    public Stream Open() => _isGzip ? new GZipStream(OpenRaw(), CompressionMode.Decompress) : OpenRaw();

    /// <summary>Shows the visitor all the bytes, and checks that a gzip file is whole and within the limit.</summary>
    public void Scan(Action<ReadOnlySpan<byte>> visit)
    {
        using var stream = Open();
        byte[] buffer = new byte[1 << 16];
        long total = 0;
        while (Read(stream, buffer) is > 0 and var count)
        {
            total += count;
            if (_isGzip && total > TableLimits.DecompressedBytes)
                throw new InvalidDataException($"{Path} unzips to more than the limit of 2 GB. If that is intended, unzip it first.");
            visit(buffer.AsSpan(0, count));
        }
    }

    public void Dispose() => _spooled?.Dispose();

    private int Read(Stream stream, byte[] buffer)
    {
        try
        {
            return stream.ReadAtLeast(buffer, buffer.Length, throwOnEndOfStream: false);
        }
        catch (InvalidDataException e)
        {
            throw new InvalidDataException($"{Path} is a damaged or cut-off gzip file. Copy it again.", e);
        }
    }

    private FileStream OpenRaw() =>
        new(_spooled?.Name ?? Path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite | FileShare.Delete, 1 << 16);
}
