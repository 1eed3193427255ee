using System.Runtime.CompilerServices;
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

    /// <summary>Saves whether there is a part, or returns one if there was. The caller then persists the part itself.</summary>
    public T? Optional<T>(T? part, Func<T> create)
        where T : class
    {
        bool exists = Exchange(part is not null);
        return exists ? part ?? create() : null;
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

    /// <summary>Saves the given values, or returns the saved ones.</summary>
    public T[] Block<T>(T[] values)
        where T : unmanaged
    {
        int size = Unsafe.SizeOf<T>();
        int bytes = Exchange(checked(values.Length * size));
        if (restoring && (bytes < 0 || bytes % size != 0 || bytes > stream.Length - stream.Position))
            throw new InvalidDataException("A block of the saved state runs past its end.");
        values = restoring ? new T[bytes / size] : values;
        Values(values.AsSpan());
        return values;
    }

    /// <inheritdoc cref="Block{T}"/>
    public byte[] Block(byte[] bytes) => Block<byte>(bytes);

    /// <summary>A block that someone else's code writes or reads in place, so that it never stands in memory.</summary>
    public void Block(Action<BinaryWriter> save, Action<BinaryReader> restore)
    {
        int length = Exchange(0);
        long start = stream.Position;
        if (restoring)
        {
            restore(new(stream));
        }
        else
        {
            save(new(stream));
            length =
                stream.Position - start <= int.MaxValue
                    ? (int)(stream.Position - start)
                    : throw new NotSupportedException(
                        "An optimizer's own state can be saved only up to 2 GB. Train fewer parameters, or use SGD."
                    );
            stream.Position = start - sizeof(int);
            Exchange(length);
        }

        stream.Position = start + length;
    }

    /// <summary>Saves the given entries, or returns the saved ones. When restoring, the two functions are given defaults.</summary>
    public List<KeyValuePair<TKey, TValue>> Entries<TKey, TValue>(
        IReadOnlyDictionary<TKey, TValue> entries,
        Func<TKey?, TKey> persistKey,
        Func<TValue?, TValue> persistValue
    )
    {
        int count = Exchange(entries.Count);
        var given = restoring ? Enumerable.Repeat(default(KeyValuePair<TKey, TValue>), count) : entries;
        return [.. given.Select(entry => KeyValuePair.Create(persistKey(entry.Key), persistValue(entry.Value)))];
    }
}
