using System.Numerics;

namespace TorchAdmm;

/// <summary>What an agent keeps for one neighbour. Each of z, m and h has a half for the weights and a half for the gradient.</summary>
internal sealed class AdmmLink<T>(RuleSetup setup, int neighbour)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public int Neighbour => neighbour;

    public bool IsOpen { get; set; } = true;

    /// <summary>The half that y, the estimate of the mean weights, is made from.</summary>
    public AdmmHalf<T> Y { get; } = new(setup, new(setup, stream: 2 * neighbour));

    /// <summary>The half that s, the estimate of the mean gradient, is made from.</summary>
    public AdmmHalf<T> S { get; } = new(setup, new(setup, stream: 2 * neighbour + 1));

    public bool TryRead(ReadOnlyMemory<byte> message) => CompressedChannel<T>.TrySplit(message, Y.Channel, S.Channel);
}

internal sealed class AdmmHalf<T>(RuleSetup setup, CompressedChannel<T> channel)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The ADMM variable.</summary>
    public AlignedVector<T> Z { get; } = new(setup.Layout.Length);

    /// <summary>What the neighbour believes this agent sent.</summary>
    public AlignedVector<T> M { get; } = new(setup.Layout.Length);

    /// <summary>What this agent believes the neighbour sent: the paper's m̂.</summary>
    public AlignedVector<T> H { get; } = new(setup.Layout.Length);

    public CompressedChannel<T> Channel { get; } = channel;

    /// <summary>Set if the compressor can take its input as the sweep makes it.</summary>
    public TopKCodec<T>? Streaming { get; } = channel.Codec as TopKCodec<T>;

    public void Persist(StateArchive archive)
    {
        archive.Values(Z.Span);
        archive.Values(M.Span);
        archive.Values(H.Span);
        Channel.Codec.Persist(archive);
    }
}
