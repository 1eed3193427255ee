using System.IO.Hashing;
using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>One stream of compressed vectors, in both directions. Simulated noise enters here, so alike for every rule.</summary>
/// <param name="setup">The agent.</param>
/// <param name="stream">Tells this stream's randomness from the agent's others.</param>
internal sealed class CompressedChannel<T>(RuleSetup setup, int stream)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public Codec<T> Codec { get; } = setup.Compressor.CreateCodec<T>(setup.Layout);

    /// <summary>A link's message is the first stream's length, then both streams' messages. If the length's highest bit is set, a pace follows.</summary>
    public static void Join(CompressedChannel<T> first, CompressedChannel<T> second, ByteBuffer message, Pace? pace = null)
    {
        message.AppendValue(first.Codec.Message.Length | (pace is null ? 0 : int.MinValue));
        message.Append(first.Codec.Message.Span);
        message.Append(second.Codec.Message.Span);
        if (pace is { } given)
            message.AppendValue(given);
    }

    public static bool TrySplit(ReadOnlyMemory<byte> message, CompressedChannel<T> first, CompressedChannel<T> second)
    {
        if (!MemoryMarshal.TryRead(message.Span, out int header))
            return false;
        int length = header & int.MaxValue;
        int end = header < 0 ? message.Length - 1 : message.Length;
        return length <= end - sizeof(int)
            && first.Codec.TryRead(message.Slice(sizeof(int), length))
            && second.Codec.TryRead(message[(sizeof(int) + length)..end]);
    }

    /// <summary>Of a message that could be split.</summary>
    public static Pace? PaceIn(ReadOnlyMemory<byte> message) => MemoryMarshal.Read<int>(message.Span) < 0 ? new(message.Span[^1]) : null;

    public static long JoinedBytes(RuleSetup setup) =>
        sizeof(int) + 2 * setup.Compressor.CreateCodec<T>(setup.Layout).MaxBytes + sizeof(byte);

    public ulong SeedOf(int round) => RandomStream.For(setup.Options.Seed, Purpose.Compression, setup.Rank, stream, round).NextBits();

    public void Encode(ReadOnlySpan<T> vector, int round) => Codec.Encode(vector, SeedOf(round));

    /// <summary>Adds the current message as this agent sees it, whether it is the sender or the receiver.</summary>
    public void AddTo(Span<T> target, T scale, int sender)
    {
        Codec.AddTo(target, scale);
        if (setup.Options.Noise is { } noise && (noise.SenderKnows || sender != setup.Rank))
            AddNoise(noise, target, scale, sender);
    }

    /// <summary>Adds the current message, which this agent has sent.</summary>
    public void AddSent(Span<T> target, T scale) => AddTo(target, scale, setup.Rank);

    /// <summary>As <see cref="AddTo"/>, for a target that may be kept in 16 bits. A dense or noisy message then passes through the scratch.</summary>
    public void AddToStored<TState>(AlignedVector<TState> target, T scale, int sender, Lazy<AlignedVector<T>> scratch)
        where TState : unmanaged
    {
        if (typeof(TState) == typeof(T))
        {
            AddTo(MemoryMarshal.Cast<TState, T>(target.Span), scale, sender);
        }
        else if (Codec is SparseCodec<T> sparse && setup.Options.Noise is null)
        {
            sparse.AddToStored(target.Span, scale);
        }
        else
        {
            Stored.AddScaled(target, start: 0, scale, Decode(sender, scratch.Value));
        }
    }

    /// <summary>Writes the current message, as this agent sees it, over a whole vector, and returns that.</summary>
    public ReadOnlySpan<T> Decode(int sender, Span<T> vector)
    {
        vector.Clear();
        AddTo(vector, T.One, sender);
        return vector;
    }

    // Drawn from the message's own bytes, so that both ends, and a later retraction, get the same draw without sending it.
    private void AddNoise(ChannelNoise noise, Span<T> target, T scale, int sender)
    {
        long content = (long)XxHash3.HashToUInt64(Codec.Message.Span);
        var random = RandomStream.For(setup.Options.Seed, Purpose.Noise, content, sender, noise.SenderKnows ? -1 : setup.Rank);
        Codec.AddNoiseTo(target, Math.Sqrt(noise.Variance) * double.CreateTruncating(scale), random);
    }
}
