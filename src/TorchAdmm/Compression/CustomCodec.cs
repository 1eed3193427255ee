using System.Numerics;

namespace TorchAdmm;

/// <summary>Runs a user's compressor. Messages are decoded aside, so a bad one never reaches the rule's state.</summary>
internal sealed class CustomCodec<T>(Compressor compressor, int length) : Codec<T>(length)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private T[] Decoded => field ??= new T[Length];

    public override long MaxBytes { get; } = compressor.MaxBytes<T>(length);

    public override void AddTo(Span<T> target, T scale) => target.AddScaled(scale, Decoded);

    protected override void Write(ReadOnlySpan<T> vector, ulong seed)
    {
        int written = compressor.Encode(vector, seed, Output.GetSpan((int)MaxBytes)[..(int)MaxBytes]);
        if (written < 0 || written > MaxBytes)
            throw new InvalidOperationException($"The compressor {compressor} wrote {written} bytes, but its MaxBytes is {MaxBytes}.");
        Output.Advance(written);
        if (!DecodesToFinite(Output.Span))
            throw new InvalidOperationException(
                $"The compressor {compressor} decodes its own message to NaN or infinity. Check its scaling."
            );
    }

    protected override bool Parse(ReadOnlySpan<byte> message)
    {
        try
        {
            return DecodesToFinite(message);
        }
        catch (Exception e) when (e is not OutOfMemoryException)
        {
            return false;
        }
    }

    private bool DecodesToFinite(ReadOnlySpan<byte> message)
    {
        Array.Clear(Decoded);
        compressor.Decode(message, Decoded.AsSpan());
        return VectorMath.IsFinite<T>(Decoded);
    }
}
