using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Compressed push-pull, reconstructed after Song, Shi, Pu and Yan (2022):
/// <code>
/// P = Q(X − U)     X' = (1 − β) X + β W (U + P) − lr Y     U' = U + η P
///                  Y' = Y − γ L Q(Y) + G(X') − G(X)
/// </code>
/// </summary>
internal sealed class CompressedPushPull<T>(RuleSetup setup) : GossipTracking<T>(setup)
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
            SendTracker(round, rate: 0);
            SendWeights(round, Setup.Options.Eta);

            // The scratch holds X − U. With P taken off, it is X − (U + P).
            OfWeights.Channel.AddSent(Scratch, -T.One);
            return Broadcast(messages);
        }

        // X − W (U + P) = X − (U + P) + L U + L P
        Scratch.Span.AddScaled(T.One, OfWeights.Disagreement);
        Scratch.Span.AddScaled(T.One, MixedWeights);
        MoveWeights(-Setup.Options.Beta, Scratch);
        Descend(Tracker, round);
        Tracker.Span.AddScaled(Number(-Setup.Gamma), MixedTracker);

        OfWeights.Disagreement.Span.AddScaled(Number(Setup.Options.Eta), MixedWeights);
        MixedWeights.Span.Clear();
        MixedTracker.Span.Clear();
        return false;
    }

    public override void AcceptNewWeights() =>
        throw new InvalidOperationException(
            "The model's weights were replaced, and cpp would pull them back. Make a new optimizer on every agent after changing them."
        );
}

internal sealed class CppDefinition() : GossipTrackingDefinition("cpp", modelSizes: 9)
{
    public override Rule Create<T>(RuleSetup setup) => new CompressedPushPull<T>(setup);
}
