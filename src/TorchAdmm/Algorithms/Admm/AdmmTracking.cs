using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Algorithm 1 of the paper. It sends 2ρ [y; s] − z_j whole, and relaxes z_j towards the message just received.
/// That is Algorithm 2 with m held at zero, h replaced by each message, and one round less of lag.
/// </summary>
internal sealed class AdmmTracking<T>(RuleSetup setup) : CompressedAdmmTracking<T, T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public override int Lag => 1;

    public override void Retract(int link, ReadOnlyMemory<byte> message) { }

    protected override void StartSending(AdmmLink<T, T> link, ReadOnlySpan<T> ownWeights) { }

    protected override void Remember(AdmmHalf<T, T> half) { }

    protected override void Absorb(AdmmHalf<T, T> half, int sender)
    {
        half.H.Span.Clear();
        half.AddReceived(sender);
    }
}

internal sealed class AtgDefinition() : AdmmDefinition("atg", Features.None)
{
    public override Rule Create<T>(RuleSetup setup) => new AdmmTracking<T>(setup);
}
