using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>What an agent keeps for one neighbour. Each of z, m and h has a half for the weights and a half for the gradient.</summary>
/// <param name="setup">The agent.</param>
/// <param name="neighbour">The other end's rank.</param>
/// <param name="scratch">A vector that the links share, for messages that cannot be added in 16 bits.</param>
internal sealed class AdmmLink<T, TState>(RuleSetup setup, int neighbour, Lazy<AlignedVector<T>> scratch)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public int Neighbour => neighbour;

    public bool IsOpen { get; set; } = true;

    /// <summary>The half that y, the estimate of the mean weights, is made from.</summary>
    public AdmmHalf<T, TState> Y { get; } = new(setup, new(setup, stream: 2 * neighbour), scratch);

    /// <summary>The half that s, the estimate of the mean gradient, is made from.</summary>
    public AdmmHalf<T, TState> S { get; } = new(setup, new(setup, stream: 2 * neighbour + 1), scratch);

    public bool TryRead(ReadOnlyMemory<byte> message) => CompressedChannel<T>.TrySplit(message, Y.Channel, S.Channel);

    /// <summary>Sets m to ρ [x; 0], which is at rest. Zeros would pull pretrained weights to zero.</summary>
    public void StartSending(ReadOnlySpan<T> ownWeights)
    {
        SetAtRest(Y.M, S.M, ownWeights);
        Y.ConfirmAll();
        S.ConfirmAll();
    }

    /// <summary>The same for z and h, from the neighbour's x.</summary>
    public void StartReceiving(ReadOnlySpan<T> theirWeights)
    {
        SetAtRest(Y.H, S.H, theirWeights);
        SetAtRest(Y.Z, S.Z, theirWeights);
    }

    public void Confirm(ReadOnlyMemory<byte> message)
    {
        if (Y.Confirmed is null || !TryRead(message))
            return;
        Y.Apply(Y.Confirmed, setup.Rank);
        S.Apply(S.Confirmed!, setup.Rank);
    }

    /// <summary>m goes back to what the neighbour will really have, and error feedback sends whatever still matters.</summary>
    public void Retract(ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later)
    {
        if (!TryRead(lost))
            return;
        if (Y.Confirmed is null)
        {
            Y.Subtract();
            S.Subtract();
            return;
        }

        Y.Confirmed.Span.CopyTo(Y.M);
        S.Confirmed!.Span.CopyTo(S.M);
        foreach (var message in later)
        {
            if (!TryRead(message.Memory))
                continue;
            Y.Apply(Y.M, setup.Rank);
            S.Apply(S.M, setup.Rank);
        }
    }

    [MethodImpl(Kernel.Hot)]
    private void SetAtRest(Span<TState> weightsHalf, Span<TState> gradientHalf, ReadOnlySpan<T> weights)
    {
        T rho = T.CreateTruncating(setup.Rho);
        for (int i = 0; i < weights.Length; i++)
            weightsHalf[i] = Stored.Round<T, TState>(rho * weights[i]);
        gradientHalf.Clear();
    }
}

internal sealed class AdmmHalf<T, TState>(RuleSetup setup, CompressedChannel<T> channel, Lazy<AlignedVector<T>> scratch)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    /// <summary>The ADMM variable.</summary>
    public AlignedVector<TState> Z { get; } = new(setup.Layout.Length);

    /// <summary>What the neighbour believes this agent sent.</summary>
    public AlignedVector<TState> M { get; } = new(setup.Layout.Length);

    /// <summary>What this agent believes the neighbour sent: the paper's m̂.</summary>
    public AlignedVector<TState> H { get; } = new(setup.Layout.Length);

    /// <summary>m without the messages whose fate is open. Null unless <see cref="AdmmDefinition.ReplaysMessages"/>.</summary>
    public AlignedVector<TState>? Confirmed { get; private set; }

    public CompressedChannel<T> Channel { get; } = channel;

    /// <summary>Set if the compressor can take its input as the sweep makes it.</summary>
    public TopKCodec<T>? Streaming { get; } = channel.Codec as TopKCodec<T>;

    private SparseCodec<T> Sparse => (SparseCodec<T>)Channel.Codec;

    /// <summary>Adds the current message to m or h, or if it carries values, writes them there.</summary>
    public void Apply(AlignedVector<TState> target, int sender)
    {
        if (setup.Options.SendValues)
            Sparse.ClearIn(target.Span);
        Channel.AddToStored(target, T.One, sender, scratch);
    }

    /// <summary>m −= c, for the current message c.</summary>
    public void Subtract() => Channel.AddToStored(M, -T.One, setup.Rank, scratch);

    /// <summary>Makes the current message carry m's new values in place of their changes.</summary>
    public void SendAsValues() => Sparse.Rebase<TState>(M);

    /// <summary>Notes that the neighbour has m as it now is.</summary>
    public void ConfirmAll()
    {
        if (!AdmmDefinition.ReplaysMessages(setup.Options))
            return;
        Confirmed ??= new(M.Length);
        M.Span.CopyTo(Confirmed);
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(Z.Span);
        archive.Values(M.Span);
        archive.Values(H.Span);
        Channel.Codec.Persist(archive);
    }
}
