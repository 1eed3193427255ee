namespace TorchAdmm;

/// <summary>
/// Has every agent step at the highest learning rate of any. All descend along the same tracked gradient, so one whose schedule is
/// shorter would only hold the others back. Where the schedules are the same, this changes nothing.
/// </summary>
internal sealed class CommonRate(RuleSetup setup)
{
    /// <summary>A report takes two rounds for each link that it crosses.</summary>
    private readonly int _longestDelay = 2 * setup.Topology.Agents;

    /// <summary>For each code of a pace, the last round in which this agent had it.</summary>
    private readonly int[] _lastRoundAt = [.. Enumerable.Repeat(int.MinValue, byte.MaxValue + 1)];

    public Pace Own()
    {
        double highest = 0;
        foreach (ref readonly var segment in setup.Segments.AsSpan())
        {
            if (segment.BaseLearningRate > 0)
                highest = Math.Max(highest, segment.LearningRate / segment.BaseLearningRate);
        }

        return Pace.Of(highest);
    }

    /// <summary>Sets the segments' rates for a round.</summary>
    public void Follow(int round, Pace own, Pace ofOthers)
    {
        // Until their first report, the others are taken to be at the base rate.
        if (_lastRoundAt[Pace.Base.Code] == int.MinValue)
            _lastRoundAt[Pace.Base.Code] = round;
        _lastRoundAt[own.Code] = round;

        // Under one falling schedule, a report is higher than this agent's pace just because it is old.
        if (own != Pace.Idle && LastRoundAtLeast(ofOthers) >= round - _longestDelay)
            return;
        foreach (ref var segment in setup.Segments.AsSpan())
            segment.LearningRate = ofOthers.Multiple * segment.BaseLearningRate;
    }

    public void Persist(StateArchive archive) => archive.Values(_lastRoundAt.AsSpan());

    private int LastRoundAtLeast(Pace pace) => System.Numerics.Tensors.TensorPrimitives.Max<int>(_lastRoundAt.AsSpan(pace.Code));
}
