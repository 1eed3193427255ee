using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Runs rounds, measures, saves and stops, alike for a simulation and for one agent of many.</summary>
internal sealed class TrainingLoop(Cohort cohort)
{
    /// <summary>A loss this many times the first will not come back.</summary>
    private const double ExplodedLoss = 1e4;

    private static readonly TimeSpan ProgressInterval = TimeSpan.FromSeconds(0.1);

    private readonly TrainingOptions _options = cohort.Options;
    private readonly List<Measurement> _history = [];
    private readonly Stopwatch _clock = new();
    private double _earlierSeconds;
    private TimeSpan _lastReport;

    /// <summary>Ends the run early when it returns true for a new measurement.</summary>
    public Func<IReadOnlyList<Measurement>, bool>? StopWhen { get; init; }

    private double Seconds => _earlierSeconds + _clock.Elapsed.TotalSeconds;

    private bool IsDone =>
        cohort.Round >= _options.Rounds
        || (
            _history is [.., var last]
            && last.Round == cohort.Round
            && ((_options.Tolerance > 0 && last.GradientNorm <= _options.Tolerance) || StopWhen?.Invoke(_history) == true)
        );

    /// <summary>A measurement costs about an epoch of gradients, so they come no more often than that.</summary>
    public static int DefaultInterval(TrainingOptions options, int rounds, double meanRows) =>
        Math.Max(Math.Max(10, (int)Math.Ceiling(options.RoundsAnEpoch(meanRows))), options.Tolerance > 0 ? 0 : rounds / 100);

    public TrainingRun Run(CancellationToken cancellationToken) => new(Train(cancellationToken));

    public RunResult Train(CancellationToken cancellationToken)
    {
        var checkpoints = _options.Checkpoints is null ? null : new CheckpointStore(cohort, _options.Checkpoints, Persist);
        if (_options.Checkpoints is { Resume: true } && !cohort.Learners[0].Optimizer.Agent.HasRejoined)
            checkpoints!.Restore();

        _clock.Start();
        if (cohort.Round == 0 && cohort.MeasuresFreely)
            Measure();
        while (!IsDone)
        {
            if (cohort.ShouldStop(cancellationToken.IsCancellationRequested))
            {
                checkpoints?.Save();
                throw new OperationCanceledException($"Training stopped after round {cohort.Round}.", cancellationToken);
            }

            cohort.RunRound();
            if (cohort.Round % _options.MeasureEvery == 0 && !(cohort.AveragesNearly && IsDone))
                Measure();
            else if (_clock.Elapsed - _lastReport > ProgressInterval)
                Report();
            if (_options.Checkpoints?.Every is { } every && (cohort.Round % every == 0 || IsDone))
                checkpoints!.Save();
        }

        return Finish();
    }

    private RunResult Finish()
    {
        // A rounded mean is measured once it is known, so that the figures are those of the model that is handed over.
        if (!cohort.AveragesNearly && (_history is not [.., var last] || last.Round != cohort.Round))
            MeasureLast(cohort.Round, spread: null);
        double seconds = Seconds,
            worst = cohort.Evaluator.WorstAccuracy(cohort.Living),
            spread = cohort.Average();
        if (cohort.AveragesNearly)
        {
            _history.RemoveAll(measurement => measurement.Round == cohort.Round);
            MeasureLast(Collectives.AfterTraining, spread);
            seconds = Seconds;
        }

        int parameters = cohort.Learners[0].Optimizer.Table.Layout.Length;
        double[] Totals(Gathering? others) => [BytesPerAgent(others), others?.Reduce<double>([worst], Math.Min)[0] ?? worst];
        double[] totals = cohort.Together(Collectives.AfterTraining, "the final totals", Totals) ?? Totals(null);
        _history[^1] = _history[^1] with { BytesPerAgent = totals[0], Seconds = seconds };
        var (model, ofAgents) = cohort.ReleaseModels();
        return new(model, ofAgents, _options, _history, parameters, double.IsFinite(totals[1]) ? totals[1] : null);
    }

    private void Measure() => TryMeasure(cohort.Round, spread: null);

    // If tolerant agents cannot measure together, this one reports what it can see alone.
    private void MeasureLast(int gathering, double? spread) =>
        _ = TryMeasure(gathering, spread) || TryMeasure(gathering, spread) || Record(Take(others: null, spread));

    private bool TryMeasure(int gathering, double? spread) =>
        cohort.Together(gathering, "a measurement", others => Take(others, spread)) is { } measurement && Record(measurement);

    private Measurement Take(Gathering? others, double? spread)
    {
        double seconds = Seconds,
            bytes = BytesPerAgent(others);
        return cohort.Evaluator.Measure(cohort.Living, others, spread) with
        {
            Round = cohort.Round,
            Seconds = seconds,
            BytesPerAgent = bytes,
        };
    }

    private bool Record(Measurement measurement)
    {
        _history.Add(measurement);
        cohort.Learners.ForEach(learner => learner.Hear(measurement));
        Report();

        // A bad row makes the loss NaN without harm to a run that skips such rounds.
        double loss = measurement.TrainLoss,
            limit = ExplodedLoss * Math.Max(1, Math.Abs(_history[0].TrainLoss));
        if (cohort.Round > 0 && (loss > limit || (!double.IsFinite(loss) && !_options.SkipNonFiniteGradients)))
            throw new DivergenceException(FormattableString.Invariant($"The mean model's loss reached {loss:G3}"), cohort.Round);
        return true;
    }

    private double BytesPerAgent(Gathering? others)
    {
        double own = cohort.Learners.Average(learner => (double)learner.Optimizer.BytesSent);
        return others is null ? own : others.Reduce<double>([own], (left, right) => left + right)[0] / others.Agents;
    }

    private void Report()
    {
        _lastReport = _clock.Elapsed;
        _options.Progress?.Invoke(new(cohort.Round, _options.Rounds!.Value, _history.LastOrDefault()));
    }

    private void Persist(StateArchive archive)
    {
        double seconds = archive.Exchange(Seconds);
        int count = archive.Exchange(_history.Count);
        for (int i = 0; i < count; i++)
        {
            var measurement = MeasurementFormat.Persist(archive, archive.Restoring ? new() : _history[i]);
            if (archive.Restoring)
                _history.Add(measurement);
        }

        if (archive.Restoring)
            _earlierSeconds = seconds;
    }
}
