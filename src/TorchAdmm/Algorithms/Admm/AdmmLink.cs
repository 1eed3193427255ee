using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>What an agent keeps for one neighbour. Each of z, m and h has a half for the weights and a half for the gradient.</summary>
internal sealed class AdmmLink<T, TState>(RuleSetup setup, int neighbour)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public int Neighbour => neighbour;

    public bool IsOpen { get; set; } = true;

    /// <summary>The half that y, the estimate of the mean weights, is made from.</summary>
    public AdmmHalf<T, TState> Y { get; } = new(setup, new(setup, stream: 2 * neighbour));

    /// <summary>The half that s, the estimate of the mean gradient, is made from.</summary>
    public AdmmHalf<T, TState> S { get; } = new(setup, new(setup, stream: 2 * neighbour + 1));

    public bool TryRead(ReadOnlyMemory<byte> message) => CompressedChannel<T>.TrySplit(message, Y.Channel, S.Channel);
}

internal sealed class AdmmHalf<T, TState>(RuleSetup setup, CompressedChannel<T> channel)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    /// <summary>The ADMM variable.</summary>
    public AlignedVector<TState> Z { get; } = new(setup.Layout.Length);

    /// <summary>What the neighbour believes this agent sent.</summary>
    public AlignedVector<TState> M { get; } = new(setup.Layout.Length);

    /// <summary>What this agent believes the neighbour sent: the paper's m̂.</summary>
    public AlignedVector<TState> H { get; } = new(setup.Layout.Length);

    public CompressedChannel<T> Channel { get; } = channel;

    private SparseCodec<T> Sparse => (SparseCodec<T>)Channel.Codec;

    /// <summary>Set if the compressor can take its input as the sweep makes it.</summary>
    public TopKCodec<T>? Streaming { get; } = channel.Codec as TopKCodec<T>;

    /// <summary>m += sign · c, for the current message c.</summary>
    public void AddSent(T sign)
    {
        if (typeof(TState) != typeof(T))
            Sparse.AddToStored(M.Span, sign);
        else
            Channel.AddSent(Exact(M), sign);
    }

    /// <summary>h += c, for the current message c.</summary>
    public void AddReceived(int sender)
    {
        if (typeof(TState) != typeof(T))
            Sparse.AddToStored(H.Span, T.One);
        else
            Channel.AddReceived(Exact(H), T.One, sender);
    }

    /// <summary>Makes the current message carry m's new values, and readies m to be overwritten by it.</summary>
    public void SendAsValues()
    {
        Sparse.Rebase(Exact(M));
        Sparse.ClearIn(Exact(M));
    }

    public void ReceiveAsValues() => Sparse.ClearIn(Exact(H));

    public void Persist(StateArchive archive)
    {
        archive.Values(Z.Span);
        archive.Values(M.Span);
        archive.Values(H.Span);
        Channel.Codec.Persist(archive);
    }

    private static Span<T> Exact(AlignedVector<TState> vector) => MemoryMarshal.Cast<TState, T>(vector.Span);
}
