using System.Numerics;
using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>What an agent does in a round of Algorithm 2.</summary>
internal enum Role
{
    /// <summary>It runs the paper's equations.</summary>
    Usual,

    /// <summary>It is idle, and cannot know how far the others step, so it takes y for its weights.</summary>
    Follows,

    /// <summary>It is the last that trains, and descends along its own u. It still tells the others its weights.</summary>
    TrainsAlone,
}

/// <summary>
/// Fits Algorithm 2 to agents whose loops differ in length. It changes the gradient and the rate that a round starts from, and chooses
/// the agent's <see cref="Role"/>. While all agents train by one schedule, it changes nothing.
/// </summary>
/// <param name="setup">The agent.</param>
/// <param name="momentum">Its u.</param>
/// <param name="readTracked">Reads its s.</param>
internal sealed class UnevenLoops<T>(RuleSetup setup, AlignedVector<T> momentum, DirectionReader<T> readTracked)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The share of s in an idle agent's made-up gradient. The rest is its own u, so its rows keep a say for a while.</summary>
    private const double ShareOfTracked = 0.1;

    /// <summary>The others must have been idle for this share of the run before an agent trains alone.</summary>
    private const double LongIdleShare = 0.1;

    /// <summary>An agent's u is typical if it is within so many times the length of s from s. Where labels differ, that is about 3.</summary>
    private const double TypicalDistance = 1.4;

    private const int Block = 1024;

    /// <summary>Null where an optimizer of the user's sets the rate, or where links come and go, so that an old report could go round.</summary>
    private readonly CommonRate? _rate = setup.Options is { HasOptimizer: false, FaultTolerance: null } ? new(setup) : null;
    private readonly PaceReports _reports = new(setup);
    private Pace _own;
    private int _roundsAlone;

    /// <summary>Null until the others have long been idle.</summary>
    private bool? _trainsAlone;

    public Role BeginRound(int round, bool isIdle)
    {
        _own = isIdle ? Pace.Idle : _rate?.Own() ?? Pace.Base;
        _rate?.Follow(round, _own, _reports.OfOthers);
        if (!isIdle)
            return ShouldTrainAlone(round) ? Role.TrainsAlone : Role.Usual;

        MakeUpGradient();
        return _rate is null ? Role.Follows : Role.Usual;
    }

    /// <inheritdoc cref="PaceReports.Report"/>
    public Pace? Report(int link) => _reports.Report(link, _own);

    public void Hear(int link, Pace? report) => _reports.Hear(link, report);

    public void Close(int link) => _reports.Close(link);

    public void Persist(StateArchive archive)
    {
        if (archive.Version < 3)
            return;
        _reports.Persist(archive);
        _rate?.Persist(archive);
        archive.Value(ref _roundsAlone);
        bool isDecided = archive.Exchange(_trainsAlone is not null);
        _trainsAlone = isDecided ? archive.Exchange(_trainsAlone == true) : null;
    }

    // Idle agents only slow the last one that trains. But if its rows are unlike theirs, they keep it from forgetting what they had.
    private bool ShouldTrainAlone(int round)
    {
        bool areOthersIdle = setup.Topology.Agents > 1 && _reports.OfOthers == Pace.Idle;
        _roundsAlone = areOthersIdle ? _roundsAlone + 1 : 0;
        if (_roundsAlone > LongIdleShare * round)
            _trainsAlone ??= HasTypicalGradient();
        else
            _trainsAlone = null;
        return _trainsAlone == true;
    }

    private bool HasTypicalGradient()
    {
        Span<T> block = stackalloc T[Block];
        double squaredLength = 0;
        double squaredDistance = 0;
        for (int start = 0; start < momentum.Length; start += Block)
        {
            var tracked = block[..Math.Min(Block, momentum.Length - start)];
            readTracked(start, tracked);
            squaredLength += double.CreateTruncating(TensorPrimitives.SumOfSquares<T>(tracked));
            tracked.AddScaled(-T.One, momentum.Span.Slice(start, tracked.Length));
            squaredDistance += double.CreateTruncating(TensorPrimitives.SumOfSquares<T>(tracked));
        }

        return Math.Sqrt(squaredDistance) < TypicalDistance * Math.Sqrt(squaredLength);
    }

    // A gradient of zero would dilute those of the agents that still train.
    private void MakeUpGradient()
    {
        foreach (ref readonly var segment in setup.Segments.AsSpan())
        {
            var gradient = segment.GradientAs<T>();
            readTracked(segment.Offset, gradient);
            gradient.Blend(T.CreateTruncating(ShareOfTracked), T.CreateTruncating(1 - ShareOfTracked), segment.Of(momentum.Span));

            // Both hold the weight decay already, and the round will add it.
            gradient.AddScaled(T.CreateTruncating(-segment.WeightDecay), segment.WeightsAs<T>());
        }
    }
}
