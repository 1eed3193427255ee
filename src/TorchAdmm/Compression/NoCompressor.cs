using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>The message is the vector's own bytes.</summary>
internal sealed class NoCompressor : BuiltInCompressor
{
    public override string Name => "none";

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new DenseCodec<T>(layout.Length);

    private sealed class DenseCodec<T>(int length) : Codec<T>(length)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        public override long MaxBytes => (long)Length * Unsafe.SizeOf<T>();

        public override void AddTo(Span<T> target, T scale) => target.AddScaled(scale, MemoryMarshal.Cast<byte, T>(Message.Span));

        protected override void Write(ReadOnlySpan<T> vector, ulong seed) => Output.Append(MemoryMarshal.AsBytes(vector));

        protected override bool Parse(ReadOnlySpan<byte> message) =>
            message.Length == MaxBytes && VectorMath.IsFinite(MemoryMarshal.Cast<byte, T>(message));
    }
}
