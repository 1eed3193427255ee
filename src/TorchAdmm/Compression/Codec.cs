using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// A compressor at work on one stream of vectors, with the buffers that keep it from allocating.
/// It holds a current message: the last one that it encoded or read.
/// </summary>
internal abstract class Codec<T>(int length)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public int Length => length;

    public abstract long MaxBytes { get; }

    public ReadOnlyMemory<byte> Message { get; private set; }

    /// <summary>Where <see cref="Encode"/> builds its message.</summary>
    protected ByteBuffer Output { get; } = new();

    public void Encode(ReadOnlySpan<T> vector, ulong seed)
    {
        Output.Clear();
        Write(vector, seed);
        Publish();
    }

    /// <summary>Makes a message current, unless it is malformed or holds a number that is not finite.</summary>
    public bool TryRead(ReadOnlyMemory<byte> message)
    {
        Message = message;
        return message.Length <= MaxBytes && Parse(message.Span);
    }

    /// <summary>target += scale · (what the current message stands for)</summary>
    public abstract void AddTo(Span<T> target, T scale);

    /// <summary>Adds Gaussian noise to each number that the current message carries.</summary>
    public virtual void AddNoiseTo(Span<T> target, double deviation, RandomStream random)
    {
        foreach (ref var value in target)
            value += T.CreateTruncating(deviation * random.NextGaussian());
    }

    /// <summary>Saves or restores whatever shapes later messages.</summary>
    public virtual void Persist(StateArchive archive) { }

    protected void Publish() => Message = Output.Memory;

    protected abstract void Write(ReadOnlySpan<T> vector, ulong seed);

    protected abstract bool Parse(ReadOnlySpan<byte> message);
}
