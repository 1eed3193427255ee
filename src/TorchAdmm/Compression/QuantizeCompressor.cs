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
    private const int Block = 256;
    private readonly int _bits;

    public QuantizeCompressor(int bits)
    {
        Require.Between(bits, 2, 16);
        _bits = bits;
    }

    public override string Name => $"quantize:{_bits}";

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new QuantizeCodec<T>(layout.Length, _bits);

    internal override double Fidelity(VectorLayout layout) => Math.Min(1, Math.Pow(2, _bits) / 32);

    private sealed class QuantizeCodec<T>(int length, int bits) : Codec<T>(length)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        private readonly int _largest = (1 << (bits - 1)) - 1;
        private readonly T[] _levels = new T[Block];
        private readonly int[] _codes = new int[Block];
        private readonly ushort[] _dither = new ushort[Block];

        public override long MaxBytes => StepBytes + ((long)Length * bits + 7) / 8;

        private int StepBytes => (Length + Block - 1) / Block * Unsafe.SizeOf<T>();

        [MethodImpl(Kernel.Hot)]
        public override void AddTo(Span<T> target, T scale)
        {
            var steps = MemoryMarshal.Cast<byte, T>(Message.Span[..StepBytes]);
            var reader = new BitReader(Message.Span[StepBytes..]);
            for (int start = 0; start < Length; start += Block)
            {
                var codes = _codes.AsSpan(0, Math.Min(Block, Length - start));
                foreach (ref int code in codes)
                    code = (int)reader.Read(bits) - _largest;
                TensorPrimitives.ConvertTruncating<int, T>(codes, _levels);
                target.Slice(start, codes.Length).AddScaled(scale * steps[start / Block], _levels.AsSpan(0, codes.Length));
            }
        }

        [MethodImpl(Kernel.Hot)]
        protected override void Write(ReadOnlySpan<T> vector, ulong seed)
        {
            var random = new RandomStream(seed);
            var message = Output.GetSpan((int)MaxBytes + BitWriter.Slack);
            var steps = MemoryMarshal.Cast<byte, T>(message[..StepBytes]);
            var writer = new BitWriter(message[StepBytes..]);
            for (int start = 0; start < Length; start += Block)
            {
                var block = vector.Slice(start, Math.Min(Block, Length - start));
                steps[start / Block] = Round(block, ref random);
                foreach (int code in _codes.AsSpan(0, block.Length))
                    writer.Write((uint)(code + _largest), bits);
            }

            Output.Advance((int)MaxBytes);
        }

        protected override bool Parse(ReadOnlySpan<byte> message) =>
            message.Length == MaxBytes
            && VectorMath.IsWithin(
                MemoryMarshal.Cast<byte, T>(message[..StepBytes]),
                T.BitDecrement(T.PositiveInfinity) / T.CreateTruncating(_largest + 1)
            );

        /// <summary>Leaves the block's multiples in the codes, and returns their step.</summary>
        private T Round(ReadOnlySpan<T> block, ref RandomStream random)
        {
            T largest = T.CreateTruncating(_largest),
                perStep = largest / T.Abs(TensorPrimitives.MaxMagnitude(block));
            if (!T.IsFinite(perStep))
            {
                Array.Clear(_codes);
                return T.Zero;
            }

            foreach (ref ulong word in MemoryMarshal.Cast<ushort, ulong>(_dither.AsSpan()))
                word = random.NextBits();
            TensorPrimitives.ConvertTruncating<ushort, int>(_dither, _codes);
            TensorPrimitives.ConvertTruncating<int, T>(_codes, _levels);

            var levels = _levels.AsSpan(0, block.Length);
            levels.Blend(T.CreateTruncating(1.0 / 65536), perStep, block);
            TensorPrimitives.Floor(levels, levels);
            TensorPrimitives.Clamp<T>(levels, -largest, largest, levels);
            TensorPrimitives.ConvertToIntegerNative<T, int>(levels, _codes);
            T weight = TensorPrimitives.SumOfSquares<T>(levels);
            return weight > T.Zero ? TensorPrimitives.Dot(block, levels) / weight : T.Zero;
        }
    }
}
