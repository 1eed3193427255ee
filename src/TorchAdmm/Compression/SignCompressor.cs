using System.Numerics;
using System.Numerics.Tensors;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Scaled sign. The message is the mean magnitude of each block, then a bit for each number, set where it is negative.</summary>
internal sealed class SignCompressor : BuiltInCompressor
{
    // Layers differ in scale, and one scale for all would drown the small ones in the large ones' noise.
    private const int Block = 1024;

    public override string Name => "sign";

    internal override bool Projects => true;

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new SignCodec<T>(layout.Length);

    internal override double Fidelity(VectorLayout layout) => 0.1;

    private sealed class SignCodec<T>(int length) : Codec<T>(length)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        /// <summary>The eight signs that each byte stands for.</summary>
        private static readonly T[] Signs = [.. Enumerable.Range(0, 256 * 8).Select(i => ((i / 8 >> i % 8) & 1) == 0 ? T.One : -T.One)];

        public override long MaxBytes => ScaleBytes + (Length + 7) / 8;

        private int ScaleBytes => (Length + Block - 1) / Block * Unsafe.SizeOf<T>();

        [MethodImpl(Kernel.Hot)]
        public override void AddTo(Span<T> target, T scale)
        {
            var scales = MemoryMarshal.Cast<byte, T>(Message.Span[..ScaleBytes]);
            var bits = Message.Span[ScaleBytes..];
            int i = 0;
            for (int wide = Vector<T>.Count <= 8 ? Simd.Leading(Length, 8) : 0; i < wide; i += Vector<T>.Count)
            {
                var signs = new Vector<T>(Signs, bits[i >> 3] * 8 + (i & 7));
                (new Vector<T>(target[i..]) + signs * (scale * scales[i / Block])).CopyTo(target[i..]);
            }

            for (; i < Length; i++)
                target[i] += Signs[bits[i >> 3] * 8 + (i & 7)] * (scale * scales[i / Block]);
        }

        [MethodImpl(Kernel.Hot)]
        protected override void Write(ReadOnlySpan<T> vector, ulong seed)
        {
            var message = Output.GetSpan((int)MaxBytes + BitWriter.Slack);
            var scales = MemoryMarshal.Cast<byte, T>(message[..ScaleBytes]);
            var writer = new BitWriter(message[ScaleBytes..]);
            for (int start = 0; start < Length; start += Block)
            {
                var block = vector.Slice(start, Math.Min(Block, Length - start));
                scales[start / Block] = TensorPrimitives.SumOfMagnitudes(block) / T.CreateTruncating(block.Length);
                int i = 0;
                for (int wide = Simd.Leading(block.Length, Vector<T>.Count); i < wide; i += Vector<T>.Count)
                    writer.Write(Simd.SignBits(new Vector<T>(block[i..])), Vector<T>.Count);
                for (; i < block.Length; i++)
                    writer.Write(T.IsNegative(block[i]) ? 1UL : 0UL, 1);
            }

            Output.Advance((int)MaxBytes);
        }

        protected override bool Parse(ReadOnlySpan<byte> message) =>
            message.Length == MaxBytes && VectorMath.IsFinite(MemoryMarshal.Cast<byte, T>(message[..ScaleBytes]));
    }
}
