using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Saves or restores state through the same calls, so that the two directions cannot drift apart.</summary>
internal sealed class StateArchive(Stream stream, bool restoring, int version = int.MaxValue)
{
    /// <summary>The version of the format, which is an earlier one only when restoring.</summary>
    public int Version => version;

    public bool Restoring => restoring;

    public void Value<T>(ref T value)
        where T : unmanaged => Values(new Span<T>(ref value));

    public void Values<T>(Span<T> values)
        where T : unmanaged
    {
        // In pieces, because a span of bytes ends at 2 GiB.
        const int Piece = 1 << 24;
        for (int start = 0; start < values.Length; start += Piece)
        {
            var bytes = MemoryMarshal.AsBytes(values.Slice(start, Math.Min(Piece, values.Length - start)));
            if (restoring)
                stream.ReadExactly(bytes);
            else
                stream.Write(bytes);
        }
    }

    /// <summary>Saves the given value, or returns the saved one.</summary>
    public T Exchange<T>(T value)
        where T : unmanaged
    {
        Value(ref value);
        return value;
    }

    /// <summary>Returns the next saved value without passing it.</summary>
    public T Peek<T>()
        where T : unmanaged
    {
        long position = stream.Position;
        T value = Exchange<T>(default);
        stream.Position = position;
        return value;
    }

    /// <summary>Saves the given bytes, or returns the saved ones.</summary>
    public byte[] Block(byte[] bytes)
    {
        int length = Exchange(bytes.Length);
        if (restoring && (length < 0 || length > stream.Length - stream.Position))
            throw new InvalidDataException("A block of the saved state runs past its end.");
        bytes = restoring ? new byte[length] : bytes;
        Values(bytes.AsSpan());
        return bytes;
    }
}
