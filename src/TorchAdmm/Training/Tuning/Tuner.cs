using Microsoft.Extensions.Logging.Abstractions;

namespace TorchAdmm;

/// <summary>
/// A pattern search over the logarithms of the learning rate, gamma and rho, from their automatic values. A local
/// optimizer's rate is the user's, so there the outer learning rate takes its place.
/// With a tolerance, pilots race to the geometric middle between the first gradient norm and the tolerance, and stop when the leader
/// would have arrived. The winner is then checked all the way down, since instability can show late.
/// </summary>
internal sealed class Tuner(Func<TrainingOptions, Simulator> setUp, TrainingOptions given, CancellationToken cancellationToken)
{
    private const int MaxPilots = 18;
    private const int MaxChecks = 3;

    /// <summary>Powers of a step's factor for the rate, gamma and rho. The first two belong together, as the paper's γ·δ and γ.</summary>
    private static readonly (int Rate, int Gamma, int Rho)[] Moves = [(1, 1, 0), (0, -1, 0), (0, 0, 1), (1, 0, 0)];

    private readonly List<(TrainingOptions Options, double Score)> _leaders = [];
    private readonly HashSet<(double?, double?, double?, double?)> _tried = [];
    private double _target;
    private int _horizon;
    private int _pilots;
    private int _rounds;

    private bool Races => given.Tolerance > 0;

    private bool HasArrived => Races && _leaders[^1].Score <= _horizon;

    public TuningResult Run()
    {
        PrivateRun.RefuseUnderPrivacy(given, "Tuning");
        var start = Begin();
        Try(start);

        // Far from the target, the scale of the rate is the first thing to find.
        if (!HasArrived)
            Follow((1, 0, 0), double.IsFinite(_leaders[^1].Score) ? 2.5 : 0.2);
        foreach (double factor in Races ? (double[])[1.4, 1.4, 1.2] : [2, 2])
            Array.ForEach(Moves, move => Follow(move, factor));

        var newestFirst = Enumerable.Reverse(_leaders).Select(leader => leader.Options);
        var best = HasArrived ? newestFirst.Take(MaxChecks).FirstOrDefault(HoldsToTheEnd, start) : newestFirst.First();
        var tuned = given with
        {
            LearningRate = best.LearningRate,
            OuterLearningRate = best.OuterLearningRate,
            Momentum = best.Momentum,
            Gamma = best.Gamma,
            Rho = best.Rho,
            Alpha = best.Alpha,
            Tracking = best.Tracking,
        };
        return new(tuned, _pilots, _rounds);
    }

    private TrainingOptions Begin()
    {
        using var host = setUp(
            given with
            {
                TestData = null,
                Checkpoints = null,
                Progress = null,
                Logger = NullLogger.Instance,
                EarlyStopping = null,
            }
        );
        int rounds = host.Options.Rounds!.Value;
        _horizon = Math.Min(rounds, Races ? Math.Clamp(rounds / 10, 200, 2000) : Math.Max(100, rounds / 5));
        _target = Math.Sqrt(given.Tolerance * host.Evaluator.Measure(host.Living, others: null).GradientNorm);
        return host.Options with { Epochs = null };
    }

    /// <summary>Keeps stepping along a move while that helps, or else the other way.</summary>
    private void Follow((int Rate, int Gamma, int Rho) move, double factor)
    {
        bool TryStep(double by) => Try(Moved(_leaders[^1].Options, move, by));
        double direction = TryStep(factor) ? factor : 1 / factor;
        while (TryStep(direction)) { }
    }

    /// <summary>Settings that the user gave, or that the rule does not use, stay as they are.</summary>
    private TrainingOptions Moved(TrainingOptions start, (int Rate, int Gamma, int Rho) move, double factor)
    {
        double? Scaled(double? value, double? givenValue, int power) =>
            givenValue is not null || value is null ? value : AutomaticSettings.Rounded(value.Value * Math.Pow(factor, power));

        var moved = start with { LearningRate = Scaled(start.LearningRate, given.LearningRate, move.Rate) };
        if (start.LocalOptimizer is not null)
            moved = moved with { OuterLearningRate = Scaled(start.OuterLearningRate, given.OuterLearningRate, move.Rate) };
        if (start.Rule.Has(Features.Topology))
            moved = moved with { Gamma = Math.Min(1, Scaled(start.Gamma, given.Gamma, move.Gamma)!.Value) };
        if (start.Rule.Has(Features.RhoAndAlpha))
            moved = moved with { Rho = Scaled(start.Rho, given.Rho, move.Rho) };
        return moved;
    }

    /// <summary>Runs a pilot, and returns whether it took the lead. While all have diverged, the latest leads.</summary>
    private bool Try(TrainingOptions options)
    {
        if (_pilots == MaxPilots || !_tried.Add((options.LearningRate, options.OuterLearningRate, options.Gamma, options.Rho)))
            return false;

        double leading = _leaders.Count == 0 ? double.PositiveInfinity : _leaders[^1].Score;
        var history = Pilot(options, _target, Races && leading <= _horizon ? (int)Math.Ceiling(leading / 10) * 10 : _horizon);
        double score = history is null ? double.PositiveInfinity : Score(history);
        if (score >= leading && !double.IsPositiveInfinity(leading))
            return false;
        _leaders.Add((options, score));
        return true;
    }

    /// <summary>Lower is better. In a race it is the round of arrival, or else beyond the horizon by the distance left.</summary>
    private double Score(IReadOnlyList<Measurement> history)
    {
        if (!Races)
            return history[^1].TrainLoss;
        if (history is not [.., var before, var last] || last.GradientNorm > _target)
            return history.Count < 2 ? 0 : _horizon + Math.Log(history.TakeLast(3).Max(m => m.GradientNorm) / _target);
        return before.Round
            + (last.Round - before.Round) * Math.Log(before.GradientNorm / _target) / Math.Log(before.GradientNorm / last.GradientNorm);
    }

    private bool HoldsToTheEnd(TrainingOptions options) =>
        Pilot(options, given.Tolerance, (int)Math.Min(options.Rounds!.Value, 5 * _leaders[^1].Score + 100))?[^1].GradientNorm
        <= given.Tolerance;

    /// <summary>Returns the pilot's history, or null if it diverged.</summary>
    private IReadOnlyList<Measurement>? Pilot(TrainingOptions options, double tolerance, int rounds)
    {
        // A race is the start of the real run, schedule and all. Otherwise the whole schedule is squeezed into the pilot.
        using var host = setUp(
            Races
                ? options with
                {
                    Tolerance = tolerance,
                    MeasureEvery = 10,
                }
                : options with
                {
                    Rounds = rounds,
                    MeasureEvery = rounds,
                    WarmUpRounds = (int)((long)options.WarmUpRounds * rounds / options.Rounds!.Value),
                }
        );
        _pilots++;
        try
        {
            using var run = new TrainingLoop(host) { StopWhen = history => history[^1].Round >= rounds }.Run(cancellationToken);
            return run.History;
        }
        catch (DivergenceException e) when (e.Round > 0)
        {
            return null;
        }
        finally
        {
            _rounds += host.Round;
        }
    }
}
