using System.Numerics;
using System.Numerics.Tensors;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Stochastic quantisation. The message is a step for each block, then each number as a multiple of its step, rounded up or down
/// at random. Unbiased rounding to few bits can err by more than its input, which error feedback would amplify, so the step sent
/// is the one that fits the block best in least squares.
/// </summary>
internal sealed class QuantizeCompressor : BuiltInCompressor
{
    private readonly int _bits;

    public QuantizeCompressor(int bits)
    {
        Require.Between(bits, 2, 16);
        _bits = bits;
    }

    public override string Name => $"quantize:{_bits}";

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new QuantizeCodec<T>(layout.Length, _bits);

    internal override double Fidelity(VectorLayout layout) => Math.Min(1, Math.Pow(2, _bits) / 32);
}

internal sealed class QuantizeCodec<T>(int length, int bits) : Codec<T>(length)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public const int Block = 256;

    /// <summary>Drawing a number for each entry would take longer than rounding it, so each block gets a random stretch of so many.</summary>
    private const int Dithers = 4096;

    private readonly int _largest = (1 << (bits - 1)) - 1;
    private readonly T[] _levels = new T[Block];
    private readonly T[] _dither = new T[Math.Min(length, Dithers)];
    private readonly int[] _codes = new int[Block];
    private RandomStream _random;
    private Memory<byte> _message;

    public override long MaxBytes => StepBytes + ((long)Length * bits + 7) / 8;

    private int StepBytes => (Length + Block - 1) / Block * Unsafe.SizeOf<T>();

    [MethodImpl(Kernel.Hot)]
    public override void AddTo(Span<T> target, T scale)
    {
        var message = Message.Span;
        var steps = MemoryMarshal.Cast<byte, T>(message[..StepBytes]);
        for (int start = 0; start < Length; start += Block)
        {
            var codes = _codes.AsSpan(0, Math.Min(Block, Length - start));
            Unpack(message[PlaceOf(start)..], codes);
            TensorPrimitives.ConvertTruncating<int, T>(codes, _levels);
            target.Slice(start, codes.Length).AddScaled(scale * steps[start / Block], _levels.AsSpan(0, codes.Length));
        }
    }

    /// <summary>Starts a message whose blocks are then given in order, so that a sweep need never store the vector.</summary>
    public void Begin(ulong seed)
    {
        _random = new(seed);
        foreach (ref var dither in _dither.AsSpan())
            dither = T.CreateTruncating((_random.NextBits() >> 48) / 65536.0);
        Output.Clear();
        _message = Output.GetMemory((int)MaxBytes + BitWriter.Slack);
        Output.Advance((int)MaxBytes);
        Publish();
    }

    /// <param name="start">Where in the vector the block begins.</param>
    /// <param name="block">Its numbers.</param>
    /// <param name="sum">If given, gains the block as it will be decoded.</param>
    [MethodImpl(Kernel.Hot)]
    public void WriteBlock(int start, ReadOnlySpan<T> block, Span<T> sum = default)
    {
        var message = _message.Span;
        T step = Round(block);
        MemoryMarshal.Write(message[(start / Block * Unsafe.SizeOf<T>())..], in step);
        Pack(_codes.AsSpan(0, block.Length), message[PlaceOf(start)..]);
        if (!sum.IsEmpty)
            sum.AddScaled(step, _levels.AsSpan(0, block.Length));
    }

    protected override void Write(ReadOnlySpan<T> vector, ulong seed)
    {
        Begin(seed);
        for (int start = 0; start < Length; start += Block)
            WriteBlock(start, vector.Slice(start, Math.Min(Block, Length - start)));
    }

    protected override bool Parse(ReadOnlySpan<byte> message) =>
        message.Length == MaxBytes
        && VectorMath.IsWithin(
            MemoryMarshal.Cast<byte, T>(message[..StepBytes]),
            T.BitDecrement(T.PositiveInfinity) / T.CreateTruncating(_largest + 1)
        );

    private int PlaceOf(int start) => StepBytes + start / 8 * bits;

    private void Pack(ReadOnlySpan<int> codes, Span<byte> packed)
    {
        if (bits == 4 && Nibbles.Suit(codes.Length))
        {
            Nibbles.Pack(codes, _largest, packed);
            return;
        }

        var writer = new BitWriter(packed);
        foreach (int code in codes)
            writer.Write((uint)(code + _largest), bits);
    }

    private void Unpack(ReadOnlySpan<byte> packed, Span<int> codes)
    {
        if (bits == 4 && Nibbles.Suit(codes.Length))
        {
            Nibbles.Unpack(packed, _largest, codes);
            return;
        }

        var reader = new BitReader(packed);
        foreach (ref int code in codes)
            code = (int)reader.Read(bits) - _largest;
    }

    /// <summary>Leaves the block's multiples in the levels and the codes, and returns their step.</summary>
    [MethodImpl(Kernel.Hot)]
    private T Round(ReadOnlySpan<T> block)
    {
        T largest = T.CreateTruncating(_largest);
        T perStep = largest / VectorMath.LargestMagnitude(block);
        var levels = _levels.AsSpan(0, block.Length);
        var dither = _dither.AsSpan(_random.NextBelow(_dither.Length - block.Length + 1), block.Length);
        perStep = T.IsFinite(perStep) ? perStep : T.Zero;

        int wide = Simd.Leading(block.Length, Vector<T>.Count);
        for (int i = 0; i < wide; i += Vector<T>.Count)
        {
            var shifted = new Vector<T>(block[i..]) * perStep + new Vector<T>(dither[i..]);
            Vector.MinNative(Vector.MaxNative(shifted, new Vector<T>(-largest)), new Vector<T>(largest)).CopyTo(levels[i..]);
        }

        for (int i = wide; i < block.Length; i++)
            levels[i] = T.MinNative(T.MaxNative(block[i] * perStep + dither[i], -largest), largest);
        TensorPrimitives.Floor(levels, levels);
        TensorPrimitives.ConvertToIntegerNative<T, int>(levels, _codes);
        T weight = TensorPrimitives.SumOfSquares<T>(levels);
        return weight > T.Zero ? TensorPrimitives.Dot(block, levels) / weight : T.Zero;
    }
}
