using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// What the gradient-tracking baselines share: they gossip the weights X and a tracker Y of the mean gradient G, and send every
/// neighbour the same message. The estimate of X starts at the common weights.
/// </summary>
internal abstract class GossipTracking<T> : GradientRule<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    protected GossipTracking(RuleSetup setup)
        : base(setup)
    {
        OfWeights = new(setup, stream: 0);
        OfTracker = new(setup, stream: 1);
        Tracker = NewVector();
        Scratch = NewVector();
        MaxMessageBytes = CompressedChannel<T>.JoinedBytes(setup);
    }

    public sealed override long MaxMessageBytes { get; }

    protected Gossip<T> OfWeights { get; }

    protected Gossip<T> OfTracker { get; }

    /// <summary>Y.</summary>
    protected AlignedVector<T> Tracker { get; }

    protected AlignedVector<T> Scratch { get; }

    /// <summary>Where L c of the weights' messages is summed.</summary>
    protected abstract AlignedVector<T> MixedWeights { get; }

    /// <summary>Where L c of the tracker's messages is summed.</summary>
    protected abstract AlignedVector<T> MixedTracker { get; }

    public sealed override void Start() => ReadWeights(OfWeights.Estimate);

    public sealed override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (!CompressedChannel<T>.TrySplit(message, OfWeights.Channel, OfTracker.Channel))
            return false;
        OfWeights.Receive(link, MixedWeights);
        OfTracker.Receive(link, MixedTracker);
        return true;
    }

    public sealed override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        archive.Values(Tracker.Span);
        OfWeights.Persist(archive);
        OfTracker.Persist(archive);
    }

    /// <summary>Y += G(X') − G(X), which completes the last round's update now that the new gradient is known.</summary>
    protected void TrackNewGradient()
    {
        Tracker.Span.AddScaled(-T.One, Momentum);
        UpdateMomentum();
        Tracker.Span.AddScaled(T.One, Momentum);
        RequireBounded(Tracker);
    }

    protected void SendWeights(int round, double rate)
    {
        ReadWeights(Scratch);
        RequireBounded(Scratch);
        OfWeights.Send(Scratch, round, rate, MixedWeights);
    }

    protected void SendTracker(int round, double rate)
    {
        Tracker.Span.CopyTo(Scratch);
        OfTracker.Send(Scratch, round, rate, MixedTracker);
    }

    protected bool Broadcast(List<ByteBuffer> messages)
    {
        foreach (var message in messages)
            CompressedChannel<T>.Join(OfWeights.Channel, OfTracker.Channel, message);
        return true;
    }
}

/// <summary>The gradient-tracking baselines all start from the steps that suited BEER.</summary>
internal abstract class GossipTrackingDefinition(string name, int modelSizes)
    : RuleDefinition(name, Features.Compressor | Features.Topology | Features.Noise)
{
    public sealed override MemoryNeed Memory(AdmmOptions resolved, int neighbours) => new(modelSizes, Streams: 2 * neighbours);

    public sealed override StepSizes DefaultSteps(StepScale scale) =>
        new(LearningRate: 0.02 * scale.Boost * scale.Pace, Gamma: 0.03 * scale.Pace);
}
