using System.Buffers.Binary;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Packs fields of up to 56 bits, lowest bit first. The destination needs eight bytes to spare.</summary>
internal ref struct BitWriter(Span<byte> destination)
{
    public const int Slack = sizeof(ulong);

    private readonly Span<byte> _destination = destination;
    private ulong _pending;
    private int _pendingBits;
    private int _wholeBytes;

    public readonly int Bytes => _wholeBytes + (_pendingBits + 7) / 8;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Write(ulong value, int bits)
    {
        // Storing on every call costs less than a branch that cannot be predicted.
        _pending |= value << _pendingBits;
        _pendingBits += bits;
        BinaryPrimitives.WriteUInt64LittleEndian(_destination[_wholeBytes..], _pending);
        _wholeBytes += _pendingBits >> 3;
        _pending >>= _pendingBits & ~7;
        _pendingBits &= 7;
    }
}

/// <summary>Reads what <see cref="BitWriter"/> wrote. Past the end it reads zeros.</summary>
internal ref struct BitReader(ReadOnlySpan<byte> source)
{
    public const int PeekedBits = 57;

    private readonly ReadOnlySpan<byte> _source = source;
    private long _position;

    public readonly long Bytes => (_position + 7) / 8;

    /// <summary>At least the next <see cref="PeekedBits"/>.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public readonly ulong Peek()
    {
        long at = _position >> 3;
        ulong word = at + sizeof(ulong) <= _source.Length ? BinaryPrimitives.ReadUInt64LittleEndian(_source[(int)at..]) : Tail(_source, at);
        return word >> (int)(_position & 7);
    }

    public void Skip(int bits) => _position += bits;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public uint Read(int bits)
    {
        uint value = (uint)(Peek() & ((1UL << bits) - 1));
        Skip(bits);
        return value;
    }

    private static ulong Tail(ReadOnlySpan<byte> source, long at)
    {
        ulong word = 0;
        for (long i = source.Length - 1; i >= at; i--)
            word = (word << 8) | source[(int)i];
        return word;
    }
}
