using System.Buffers;
using System.IO.Hashing;
using System.Text;

namespace TorchAdmm;

/// <summary>A binary file of eight magic bytes, a version, a body, and the XXH64 of all that.</summary>
internal sealed record SealedFormat(string Magic, int Version, string Kind)
{
    private const int HeaderSize = 12;
    private const int HashSize = sizeof(ulong);

    public void Write(string path, Action<StateArchive> save) => AtomicFile.Write(path, stream => Write(stream, save));

    public void Write(Stream stream, Action<StateArchive> save)
    {
        var archive = new StateArchive(stream, restoring: false);
        stream.Write(Encoding.ASCII.GetBytes(Magic));
        archive.Exchange(Version);
        save(archive);
        archive.Exchange(Hash(stream, stream.Length));
    }

    public void Read(string path, Action<StateArchive> restore)
    {
        using var stream = File.OpenRead(path);
        Read(stream, path, restore);
    }

    /// <summary>Checks the whole stream before any of it reaches <paramref name="restore"/>.</summary>
    public void Read(Stream stream, string name, Action<StateArchive> restore)
    {
        if (Damage(stream, name) is { } damage)
            throw new InvalidDataException($"{damage} Use another copy, or an earlier one.");

        restore(Open(stream, name));
    }

    /// <summary>Starts reading the body of a stream that is known to be whole.</summary>
    public StateArchive Open(Stream stream, string name)
    {
        stream.Position = Magic.Length;
        int version = new StateArchive(stream, restoring: true).Exchange(0);
        return version >= 1 && version <= Version
            ? new(stream, restoring: true, version)
            : throw new InvalidDataException(
                $"{name} has format version {version}, and this release reads up to {Version}. Upgrade TorchAdmm."
            );
    }

    /// <summary>What is wrong with the file, or null if it is whole.</summary>
    public string? Damage(string path)
    {
        using var stream = File.OpenRead(path);
        return Damage(stream, path);
    }

    private string? Damage(Stream stream, string name)
    {
        Span<byte> magic = stackalloc byte[Magic.Length];
        if (stream.Length < HeaderSize + HashSize || stream.Read(magic) != magic.Length || !Ascii.Equals(magic, Magic))
            return $"{name} is damaged, or is no TorchAdmm {Kind}.";
        bool matches = Hash(stream, stream.Length - HashSize) == new StateArchive(stream, restoring: true).Exchange(0UL);
        return matches ? null : $"{name} is damaged: its checksum does not match.";
    }

    private static ulong Hash(Stream stream, long length)
    {
        var hash = new XxHash64();
        byte[] buffer = ArrayPool<byte>.Shared.Rent(1 << 16);
        stream.Position = 0;
        while (stream.Position < length)
        {
            var piece = buffer.AsSpan(0, (int)Math.Min(buffer.Length, length - stream.Position));
            stream.ReadExactly(piece);
            hash.Append(piece);
        }

        ArrayPool<byte>.Shared.Return(buffer);
        return hash.GetCurrentHashAsUInt64();
    }
}
