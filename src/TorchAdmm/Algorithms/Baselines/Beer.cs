using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// BEER (Zhao et al. 2022):
/// <code>
/// X' = X − γ L A − lr Y             A' = A + Q(X' − A)
/// Y' = Y − γ L C + G(X') − G(X)     C' = C + Q(Y' − C)
/// </code>
/// </summary>
internal sealed class Beer<T>(RuleSetup setup) : GossipTracking<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    protected override AlignedVector<T> MixedWeights => OfWeights.Disagreement;

    protected override AlignedVector<T> MixedTracker => OfTracker.Disagreement;

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        // Y' needs the gradient at X', so the tracker's lines run a round late, and the first round has none to send.
        if (round == 0)
            SendTracker(round, rate: 1);
        Tracker.Span.AddScaled(Number(round == 0 ? 0 : -Setup.Gamma), OfTracker.Disagreement);
        TrackNewGradient();
        if (round > 0)
            SendTracker(round, rate: 1);

        MoveWeights(-Setup.Gamma, OfWeights.Disagreement);
        Descend(Tracker, round);
        SendWeights(round, rate: 1);
        return Broadcast(messages);
    }
}

internal sealed class BeerDefinition() : GossipTrackingDefinition("beer", modelSizes: 7)
{
    public override Rule Create<T>(RuleSetup setup) => new Beer<T>(setup);
}
