using static System.FormattableString;

namespace TorchAdmm;

/// <summary>
/// Decides whether a run has diverged. It reads each batch's loss, and the loss on a fixed sample of rows at a few fixed rounds. So its
/// verdict is the same however often the user has the run measured.
/// </summary>
/// <param name="host">The run.</param>
/// <param name="sampleLoss">Gives the loss of this process's mean model on that sample.</param>
internal sealed class DivergenceWatch(ReplicaHost host, Func<double> sampleLoss)
{
    /// <summary>A loss this many times the first will not come back.</summary>
    private const double ExplodedLoss = 1e4;

    /// <summary>A run whose loss has stayed this many times its first for a while was unstable, however far it came back.</summary>
    private const double UnstablePeak = 10;

    /// <summary>A run must not end with a loss of more than this many times its first.</summary>
    private const double WorstEnding = 1.25;

    /// <summary>
    /// Messages of 1% need this many rounds to send each number once. Until then the loss may swing at any rate, and a lower one is no cure.
    /// </summary>
    private const int RoundsToSettle = 100;

    /// <summary>The lowest loss is looked for after these shares of the run. Later, the rate is too low to do harm.</summary>
    private static readonly double[] SharesSampled = [1.0 / 16, 1.0 / 8, 1.0 / 4, 1.0 / 2];

    /// <summary>NaN unless the run may back off, and began in this process.</summary>
    private double _first = double.NaN;
    private double _lowest = double.PositiveInfinity;

    /// <summary>Only a run whose rate falls to 0 can be expected to end near its best. Only a simulation has the mean model at no cost.</summary>
    private bool EndsNearItsBest =>
        host.MeasuresFreely
        && host.Options is { Rounds: >= RoundsToSettle, Schedule: Schedule.Cosine, Scheduler: null, Faults: null }
        && !double.IsNaN(_first);

    public void BeforeFirstRound()
    {
        if (host.MayBackOff)
            _first = sampleLoss();
    }

    /// <exception cref="DivergenceException">An agent's loss has exploded.</exception>
    public void AfterRound()
    {
        foreach (var replica in host.Replicas)
        {
            var losses = replica.BatchLosses;
            if (losses.Sustained > ExplodedLoss * Math.Max(1, Math.Abs(losses.First)))
                throw new DivergenceException(Invariant($"The loss reached {losses.Sustained:G3}"), host.Round, replica.Rank);
        }

        if (EndsNearItsBest && IsSampled(host.Round))
            _lowest = Math.Min(_lowest, sampleLoss());
    }

    /// <summary>
    /// Judges the model that the run ends with. A falling rate hides a divergence, and a spike that
    /// kills a network's units leaves no large number behind. All agents get the same answer.
    /// </summary>
    /// <returns>What is wrong, or null if nothing is.</returns>
    public string? JudgeEnding(Communicator? others)
    {
        if (!host.MayBackOff)
            return null;
        double[] own =
        [
            _first,
            sampleLoss(),
            host.Replicas.Average(replica => replica.BatchLosses.First),
            host.Replicas.Average(replica => replica.BatchLosses.Peak),
        ];
        double[] means = others is null ? own : [.. others.Sum(own).Select(sum => sum / others.Agents)];
        double first = means[0];
        double last = means[1];
        double firstBatch = means[2];
        double peak = means[3];

        // Faults, noise and BatchNorm's statistics can spoil a model at any rate.
        bool canJudge = first > 0 && host.Options is { Faults: null, Noise: null } && !host.Evaluator.MeanModel.buffers().Any();

        // The first batch may hold an outlier that the sample does not.
        bool wasUnstable = peak > UnstablePeak * Math.Max(first, firstBatch);
        bool hasRunItsLength = host.Round >= host.Options.Rounds;
        bool isFarAboveItsBest = hasRunItsLength && last - _lowest > Math.Max(Math.Abs(_lowest), 0.1 * first);
        if (canJudge && (last > WorstEnding * first || wasUnstable || isFarAboveItsBest))
            return Invariant($"The mean model's loss had risen to {Math.Max(last, peak):G3}");
        return null;
    }

    /// <exception cref="DivergenceException">The loss of the model that is to be handed over is not a number.</exception>
    public void RequireFinite(Measurement final)
    {
        // A bad row makes the loss NaN without harm to a run that skips such rounds, or that leaves such rows out.
        if (!double.IsFinite(final.TrainLoss) && host.Round > 0 && host.Options is { SkipNonFiniteGradients: false, Privacy: null })
            throw new DivergenceException(Invariant($"The mean model's loss reached {final.TrainLoss:G3}"), host.Round);
    }

    private bool IsSampled(int round)
    {
        foreach (double share in SharesSampled)
        {
            if (round == (int)(share * host.Options.Rounds!.Value))
                return true;
        }

        return false;
    }
}
