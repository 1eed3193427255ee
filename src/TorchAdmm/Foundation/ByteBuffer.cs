using System.Buffers;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>A reusable, growing run of bytes. Numbers are in the machine's order, which is little-endian wherever libtorch runs.</summary>
internal sealed class ByteBuffer : IBufferWriter<byte>
{
    private byte[] _bytes = [];
    private int _smallUses;

    public int Length { get; private set; }

    public Memory<byte> Memory => _bytes.AsMemory(0, Length);

    public Span<byte> Span => _bytes.AsSpan(0, Length);

    public void Clear()
    {
        // A buffer that once carried a whole model should not stay that large for a run of small messages.
        _smallUses = Length < _bytes.Length / 8 && _bytes.Length > 1 << 16 ? _smallUses + 1 : 0;
        if (_smallUses > 256)
            _bytes = [];
        Length = 0;
    }

    public void Advance(int count) => Length += count;

    public Span<byte> GetSpan(int sizeHint = 0) => GetMemory(sizeHint).Span;

    public Memory<byte> GetMemory(int sizeHint = 0)
    {
        // The slack keeps messages of nearly equal size from growing the buffer round after round.
        long needed = (long)Length + Math.Max(sizeHint, 1);
        if (needed > _bytes.Length)
            Array.Resize(ref _bytes, (int)Math.Min(needed + needed / 4 + 64, Array.MaxLength));
        return _bytes.AsMemory(Length);
    }

    public void Append(ReadOnlySpan<byte> bytes)
    {
        bytes.CopyTo(GetSpan(bytes.Length));
        Length += bytes.Length;
    }

    public void AppendValue<T>(T value)
        where T : unmanaged
    {
        MemoryMarshal.Write(GetSpan(Unsafe.SizeOf<T>()), in value);
        Length += Unsafe.SizeOf<T>();
    }
}
