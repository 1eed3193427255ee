using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// DiLoCo (Douillard et al. 2023). With Δ the mean of the agents' local steps, taken by a ring all-reduce in 16 bits:
/// <code>
/// m' = μ m + Δ     θ' = θ + η (μ m' + Δ)
/// </code>
/// With μ = 0 and η = 1 it is FedAvg (McMahan et al. 2017).
/// </summary>
internal sealed class DiLoCo<T>(RuleSetup setup) : LocalRule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly RingSum<T> _mean = new(setup, inSixteenBits: true);
    private readonly AlignedVector<T>? _momentum = setup.OuterMomentum > 0 ? new(setup.Layout.Length) : null;

    public override int Stages => _mean.Stages + 1;

    public override long MaxMessageBytes => _mean.MaxMessageBytes;

    public override bool Step(int round, int stage, ByteBuffer[] messages)
    {
        var delta = _mean.Vector.Span;
        if (stage == 0)
        {
            ReadSteps(delta);
            RequireBounded(delta);
            delta.Blend(Number(1.0 / Setup.Topology.Agents), T.Zero, delta);
        }

        if (stage < _mean.Stages)
        {
            _mean.Send(stage, messages);
            return true;
        }

        if (_momentum is not null)
        {
            _momentum.Span.Blend(Number(Setup.OuterMomentum), T.One, delta);
            delta.AddScaled(Number(Setup.OuterMomentum), _momentum);
        }

        MoveAnchor(Setup.OuterLearningRate, delta, round);
        return false;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message) => _mean.TryReceive(link, message.Span);

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        if (_momentum is not null)
            archive.Values(_momentum.Span);
    }
}
