using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// DiLoCo (Douillard et al. 2023). With Δ the mean of the agents' local steps, taken by a ring all-reduce in 16 bits:
/// <code>
/// m' = μ m + Δ     θ' = θ + η (μ m' + Δ)
/// </code>
/// With μ = 0 and η = 1 it is FedAvg (McMahan et al. 2017).
/// </summary>
internal sealed class DiLoCo<T>(RuleSetup setup) : PeriodicRule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly RingSum<T> _mean = new(setup, inSixteenBits: true);
    private readonly AlignedVector<T>? _momentum = setup.OuterMomentum > 0 ? new(setup.Layout.Length) : null;

    protected override int SendingStages => _mean.Stages;

    protected override long MaxOwnBytes => RingSum<T>.MaxBytes(Setup, inSixteenBits: true);

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        if (_momentum is not null)
            archive.Values(_momentum.Span);
    }

    protected override void Prepare(int round)
    {
        var delta = _mean.Vector.Span;
        ReadSteps(delta);
        RequireBounded(delta);
        delta.Blend(Number(1.0 / Ring.Agents), T.Zero, delta);
    }

    protected override void Send(int stage, List<ByteBuffer> messages) => _mean.Send(stage, messages);

    protected override bool TryReceive(ReadOnlyMemory<byte> message) => _mean.TryReceive(Ring.FromPrevious, message.Span);

    protected override Span<T> Combine()
    {
        var delta = _mean.Vector.Span;
        if (_momentum is null)
            return delta;
        _momentum.Span.Blend(Number(Setup.OuterMomentum), T.One, delta);
        delta.AddScaled(Number(Setup.OuterMomentum), _momentum);
        return delta;
    }

    protected override void Reset() => _momentum?.Span.Clear();
}
