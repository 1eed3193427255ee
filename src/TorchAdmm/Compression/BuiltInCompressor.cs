namespace TorchAdmm;

/// <summary>Offers one of our codecs through the public, stateless methods.</summary>
internal abstract class BuiltInCompressor : Compressor
{
    public sealed override long MaxBytes<T>(int length) => CreateCodec<T>(VectorLayout.Flat(length)).MaxBytes;

    public sealed override int Encode<T>(ReadOnlySpan<T> vector, ulong seed, Span<byte> message)
    {
        if (typeof(T) != typeof(float) && typeof(T) != typeof(double))
            throw new NotSupportedException($"{Name} compresses float or double, not {typeof(T).Name}.");
        if (!VectorMath.IsFinite(vector))
            throw new ArgumentException("Only finite numbers can be compressed.", nameof(vector));

        var codec = CreateCodec<T>(VectorLayout.Flat(vector.Length));
        codec.Encode(vector, seed);
        codec.Message.Span.CopyTo(message);
        return codec.Message.Length;
    }

    public sealed override void Decode<T>(ReadOnlySpan<byte> message, Span<T> vector)
    {
        var codec = CreateCodec<T>(VectorLayout.Flat(vector.Length));
        if (!codec.TryRead(message.ToArray()))
            throw new InvalidDataException($"These bytes are not a {Name} message for {vector.Length} numbers.");
        codec.AddTo(vector, T.One);
    }

    internal abstract override Codec<T> CreateCodec<T>(VectorLayout layout);
}
