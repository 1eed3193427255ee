using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// CHOCO-SGD (Koloskova et al. 2019), which tracks no gradient:
/// <code>
/// X' = X − lr G(X) − γ L A     A' = A + Q(X' − A)
/// </code>
/// </summary>
internal sealed class Choco<T>(RuleSetup setup) : GradientRule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly Gossip<T> _gossip = new(setup, stream: 0);
    private readonly AlignedVector<T> _scratch = new(setup.Layout.Length);

    public override long MaxMessageBytes => _gossip.Channel.Codec.MaxBytes;

    public override void Start() => ReadWeights(_gossip.Estimate);

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        UpdateMomentum();
        Descend(Momentum, round);
        MoveWeights(-Setup.Gamma, _gossip.Disagreement);

        ReadWeights(_scratch);
        RequireBounded(_scratch);
        _gossip.Send(_scratch, round, rate: 1, _gossip.Disagreement);
        foreach (var message in messages)
            message.Append(_gossip.Channel.Codec.Message.Span);
        return true;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (!_gossip.Channel.Codec.TryRead(message))
            return false;
        _gossip.Receive(link, _gossip.Disagreement);
        return true;
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        _gossip.Persist(archive);
    }
}

internal sealed class ChocoDefinition() : RuleDefinition("choco", Features.Compressor | Features.Topology | Features.Noise)
{
    public override Rule Create<T>(RuleSetup setup) => new Choco<T>(setup);

    public override MemoryNeed Memory(AdmmOptions resolved, int neighbours) => new(ModelSizes: 4, Streams: neighbours);

    public override StepSizes DefaultSteps(StepScale scale) => new(LearningRate: 0.1 * scale.Boost * scale.Pace, Gamma: 0.05 * scale.Pace);
}
