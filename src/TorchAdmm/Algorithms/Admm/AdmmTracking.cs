using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Algorithm 1 of the paper. It sends 2ρ [y; s] − z_j whole, and relaxes z_j towards the message just received.
/// That is Algorithm 2 with m held at zero, h replaced by each message, and one round less of lag.
/// </summary>
internal sealed class AdmmTracking<T, TState>(RuleSetup setup) : CompressedAdmmTracking<T, TState>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public override int Lag => 1;

    public override void Retract(int link, ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later) { }

    protected override void StartSending(AdmmLink<T, TState> link, ReadOnlySpan<T> ownWeights) { }

    protected override void Remember(AdmmHalf<T, TState> half) { }

    protected override void Absorb(AdmmHalf<T, TState> half, int sender)
    {
        half.H.Span.Clear();
        base.Absorb(half, sender);
    }
}

internal sealed class AtgDefinition() : AdmmDefinition("atg", Features.None)
{
    public override Rule Create<T>(RuleSetup setup) =>
        setup.Options.HalfPrecisionLinks ? new AdmmTracking<float, ushort>(setup) : new AdmmTracking<T, T>(setup);
}
