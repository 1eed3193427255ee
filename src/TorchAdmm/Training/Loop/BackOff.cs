namespace TorchAdmm;

/// <summary>
/// Begins a run again at a lower learning rate when an automatic one diverges. The result is that of a run which had the lower rate
/// from the start, under every rule.
/// </summary>
internal static class BackOff
{
    public const int MaxTimes = 6;

    /// <summary>A run whose loss has stayed this many times its first for a while was unstable, however far it came back.</summary>
    private const double UnstablePeak = 10;

    /// <summary>What an agent tells its neighbours as it leaves the run that diverged. They pass it on, and follow.</summary>
    public const string Farewell = "the run diverged, and begins again at a lower learning rate.";

    /// <param name="given">The user's options, before anything is filled in.</param>
    public static bool Suits(TrainingOptions given) => given.LearningRate is null && !given.HasOptimizer;

    public static double Lowered(double rate, int times) => times == 0 ? rate : Lowered(AutomaticSettings.Rounded(rate / 4), times - 1);

    public static bool IsAnnouncedBy(string? text) => text?.EndsWith(Farewell, StringComparison.Ordinal) == true;

    /// <summary>A tolerant agent would otherwise carry on without the one that left.</summary>
    public static void ThrowIfAnnounced(Session session)
    {
        if (session.IsTolerant && session.Contacts.FirstOrDefault(agent => IsAnnouncedBy(agent.Farewell)) is { } left)
            throw new PeerException($"Agent {left.Rank} {left.Farewell}");
    }

    /// <summary>
    /// Whether a run has ended far worse than it began, or than it had been. A falling rate hides a divergence, and a spike that kills a
    /// network's units leaves no large number behind.
    /// </summary>
    /// <param name="host">The run.</param>
    /// <param name="history">Its measurements, the final one included.</param>
    /// <param name="losses">Its other losses.</param>
    public static bool EndedBadly(ReplicaHost host, IReadOnlyList<Measurement> history, LossesOfRun losses)
    {
        double first = losses.First;

        // Faults, noise and BatchNorm's statistics can spoil a model at any rate.
        if (!(first > 0) || host.Options is not { Faults: null, Noise: null } || host.Evaluator.MeanModel.buffers().Any())
            return false;
        if (losses.Last > 1.25 * first || losses.Peak > UnstablePeak * Math.Max(first, losses.FirstBatch))
            return true;
        return EndedFarAboveItsBest(host.Options, history, first);
    }

    public static TRun Train<TRun>(ReplicaHost host, Func<RunResult, TRun> wrap, CancellationToken cancellationToken)
        where TRun : TrainingRun
    {
        for (int? badRound = null; ; host.BeginAgain())
        {
            try
            {
                return new TrainingLoop(host).Run(wrap, cancellationToken);
            }
            // A gradient that is spoilt in the same round at two rates is the fault of a row.
            catch (DivergenceException e) when (host.MayBackOff && e.Round > 0 && e.Round != badRound)
            {
                badRound = e.Parameter is null ? null : e.Round;
            }
            catch (PeerException e) when (host.MayBackOff && IsAnnouncedBy(e.Message)) { }
            catch (Exception e) when (e is not OperationCanceledException)
            {
                host.Fail(e.Message);
                throw;
            }

            double rate = host.Options.LearningRate!.Value;
            host.Options.Log.BackingOff(host.Round, rate, Lowered(rate, times: 1));
        }
    }

    /// <summary>Only a run whose rate has fallen to nearly 0 can be expected to end near its best.</summary>
    private static bool EndedFarAboveItsBest(TrainingOptions options, IReadOnlyList<Measurement> history, double firstLoss)
    {
        bool settles = options is { Schedule: Schedule.Cosine, Scheduler: null, FaultTolerance: null };
        if (!settles || history.Count < 2)
            return false;
        var late = history[^2];
        if (late.Round < 0.9 * options.Rounds)
            return false;

        double lowest = history.Where(late.IsAsThoroughAs).Min(other => other.TrainLoss);
        return late.TrainLoss - lowest > Math.Max(Math.Abs(lowest), 0.1 * firstLoss);
    }
}

/// <summary>Means over the agents of a run that has ended.</summary>
/// <param name="First">The loss on a sample of the rows at the start, or NaN if that is not known.</param>
/// <param name="Last">The same at the end.</param>
/// <param name="FirstBatch">The loss of the first batch, which may hold an outlier that the sample does not.</param>
/// <param name="Peak">The highest loss of a few batches in a row. It is 0 in a simulation, which measures instead.</param>
internal sealed record LossesOfRun(double First, double Last, double FirstBatch, double Peak);
