using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Compressed gradient tracking, reconstructed after Xu et al. (2025):
/// <code>
/// Qx = Q(X − A)     X' = X − γ L (A + Qx) − lr Y                A' = A + φ Qx
/// Qy = Q(Y − C)     Y' = Y − γ L (C + Qy) + G(X') − G(X)        C' = C + φ Qy
/// </code>
/// </summary>
internal sealed class CompressedGradientTracking<T>(RuleSetup setup) : GossipTracking<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    public override int Stages => 2;

    protected override AlignedVector<T> MixedWeights { get; } = new(setup.Layout.Length);

    protected override AlignedVector<T> MixedTracker { get; } = new(setup.Layout.Length);

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        if (stage == 0)
        {
            TrackNewGradient();
            SendWeights(round, Setup.Options.Phi);
            SendTracker(round, Setup.Options.Phi);
            return Broadcast(messages);
        }

        MoveWeights(-Setup.Gamma, OfWeights.Disagreement);
        MoveWeights(-Setup.Gamma, MixedWeights);
        Descend(Tracker, round);
        Tracker.Span.AddScaled(Number(-Setup.Gamma), OfTracker.Disagreement);
        Tracker.Span.AddScaled(Number(-Setup.Gamma), MixedTracker);

        OfWeights.Disagreement.Span.AddScaled(Number(Setup.Options.Phi), MixedWeights);
        OfTracker.Disagreement.Span.AddScaled(Number(Setup.Options.Phi), MixedTracker);
        MixedWeights.Span.Clear();
        MixedTracker.Span.Clear();
        return false;
    }
}

internal sealed class CgtDefinition() : GossipTrackingDefinition("cgt", modelSizes: 9)
{
    public override Rule Create<T>(RuleSetup setup) => new CompressedGradientTracking<T>(setup);
}
