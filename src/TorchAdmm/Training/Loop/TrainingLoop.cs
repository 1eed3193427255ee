using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Runs rounds, measures, saves and stops, alike for a simulation and for one agent of many.</summary>
internal sealed class TrainingLoop(ReplicaHost host)
{
    /// <summary>A loss this many times the first will not come back.</summary>
    private const double ExplodedLoss = 1e4;

    private static readonly TimeSpan ProgressInterval = TimeSpan.FromSeconds(0.1);

    private readonly TrainingOptions _options = host.Options;
    private readonly List<Measurement> _history = [];
    private readonly Stopwatch _clock = new();
    private readonly BestModel? _best = host.Options.EarlyStopping is null ? null : new(host);
    private readonly BatchLossWatch _batchLosses = new();
    private double _earlierSeconds;

    /// <summary>The sample loss that this process started from, if the run may back off and has not been resumed.</summary>
    private double _firstLoss = double.NaN;
    private TimeSpan _measuring;
    private TimeSpan _lastReport;

    /// <summary>Ends the run early when it returns true for a new measurement.</summary>
    public Func<IReadOnlyList<Measurement>, bool>? StopWhen { get; init; }

    private double Seconds => _earlierSeconds + _clock.Elapsed.TotalSeconds;

    private bool IsMeasured => _history is [.., var last] && last.Round == host.Round;

    private bool IsDone =>
        host.Round >= _options.Rounds
        || _best?.HasOverfitted == true
        || (
            IsMeasured
            && ((_options.Tolerance > 0 && _history[^1].GradientNorm <= _options.Tolerance) || StopWhen?.Invoke(_history) == true)
        );

    /// <summary>Runs once. Users' runs go through <see cref="BackOff"/>.</summary>
    public TrainingRun Run(CancellationToken cancellationToken) => Run(result => new TrainingRun(result), cancellationToken);

    public TRun Run<TRun>(Func<RunResult, TRun> wrap, CancellationToken cancellationToken)
        where TRun : TrainingRun
    {
        var checkpoints = new CheckpointStore(host, Persist);
        if (host.Saving.Resumes && !checkpoints.Restore())
            ForgetFrom(host.Round);

        double? worst = TrainToTheEnd(checkpoints, cancellationToken);
        string? shortfall = _options.FaultTolerance?.Shortfall(_history[^1].AgentsCovered, _history[^1].AgentsMissing);
        if (shortfall is not null && checkpoints.Save() is { } failure)
            _options.Log.CheckpointFailed(failure);

        int parameters = host.Replicas[0].Optimizer.Table.Layout.Length;
        var (model, ofAgents) = host.ReleaseModels();
        var run = wrap(
            new(model, ofAgents, _options, _history, parameters, worst, host.Rank)
            {
                BackOffs = host.BackOffs,
                RoundsWaited = host.RoundsWaited,
                MeasuringSeconds = _measuring.TotalSeconds,
                BestRound = _best?.Round,
                ValidationLosses = _best?.Losses ?? ValueDictionary<int, double>.Empty,
            }
        );
        return shortfall is null ? run : throw new TooFewAgentsException(shortfall, run);
    }

    private double? TrainToTheEnd(CheckpointStore checkpoints, CancellationToken cancellationToken)
    {
        try
        {
            if (RunRounds(checkpoints, cancellationToken))
                return End();
        }
        catch (OperationCanceledException e) when (cancellationToken.IsCancellationRequested && e.CancellationToken == cancellationToken)
        {
            // It was cancelled while it waited for a peer.
        }
        catch (PeerException e) when (!BackOff.IsAnnouncedBy(e.Message))
        {
            checkpoints.SaveAlone(e);
            throw;
        }

        var stopped = new OperationCanceledException($"Training stopped after round {host.Round}.", cancellationToken);
        checkpoints.SaveAlone(stopped);
        throw stopped;
    }

    /// <summary>Returns false if the run was stopped.</summary>
    private bool RunRounds(CheckpointStore checkpoints, CancellationToken cancellationToken)
    {
        _clock.Start();
        if (host.Round == 0 && host.MeasuresFreely)
            Measure();
        if (host.Round == 0 && host.MayBackOff)
            _firstLoss = Timed(() => host.Evaluator.SampleLoss(host.Living));
        while (!IsDone)
        {
            bool cancelled = cancellationToken.IsCancellationRequested;
            if (cancelled)
                checkpoints.BeginToStop();
            if (host.ShouldStop(cancelled))
            {
                checkpoints.SaveAtStop();
                return false;
            }

            host.RunRound();
            WatchBatchLoss();
            if (_best?.IsDue == true && host.Round < _options.Rounds)
                _best.Check();
            if (host.Round % _options.MeasureEvery == 0 && !(host.MeasuresAfterAveraging && IsDone))
                Measure();
            else if (_clock.Elapsed - _lastReport > ProgressInterval)
                Report();
            checkpoints.AfterRound(IsDone);
        }

        return true;
    }

    /// <summary>
    /// Averages and then measures in one collective call, so that the figures, and the agents that they name, are those of the model
    /// that is handed over. Returns the worst agent's accuracy.
    /// </summary>
    private double? End()
    {
        bool hasFinal = IsMeasured && !host.MeasuresAfterAveraging;
        double ownWorst = Timed(() => host.Evaluator.WorstAccuracy(host.Living));
        LossesOfRun? losses = null;
        var (final, worst) = host.Average(
            (others, spread) =>
            {
                hasFinal &= _best?.Settle(others, areAveraged: spread is not null) != true;
                var measurement = hasFinal ? _history[^1] : Take(others, spread);
                if (host.MayBackOff)
                    losses = MeanLosses(others);

                double seconds = Seconds;
                _options.AtTheEnd?.Invoke(host.Evaluator.MeanModel, others);
                return (
                    measurement with
                    {
                        BytesPerAgent = BytesPerAgent(others),
                        Seconds = seconds,
                    },
                    others?.Reduce<double>([ownWorst], Math.Min)[0] ?? ownWorst
                );
            }
        );
        if (hasFinal)
            _history[^1] = final;
        else
            Record(final);
        if (losses is not null && BackOff.EndedBadly(host, _history, losses))
        {
            double highest = Math.Max(final.TrainLoss, losses.Peak);
            throw new DivergenceException(FormattableString.Invariant($"The mean model's loss had risen to {highest:G3}"), host.Round);
        }

        return double.IsFinite(worst) ? worst : null;
    }

    private LossesOfRun MeanLosses(Communicator? others)
    {
        double last = Timed(() => host.Evaluator.SampleLoss(host.Living));
        double[] own = [_firstLoss, last, _batchLosses.First, _batchLosses.Peak];
        double[] means = others?.Sum(own).Select(sum => sum / others.Agents).ToArray() ?? own;
        return new(First: means[0], Last: means[1], FirstBatch: means[2], Peak: means[3]);
    }

    private void WatchBatchLoss()
    {
        if (host.BatchLoss is not { } loss)
            return;
        _batchLosses.Add(loss);
        if (_batchLosses.Sustained > ExplodedLoss * Math.Max(1, Math.Abs(_firstLoss)))
            throw new DivergenceException(FormattableString.Invariant($"The loss reached {loss:G3}"), host.Round, host.Rank);
    }

    private void Measure() =>
        Record(
            host.Together(host.Round, "a measurement", others =>
                Take(others, spread: null, IsDone ? null : host.Measuring.SampleAt(host.Round, _options.Rounds!.Value))
            )
        );

    private Measurement Take(Communicator? others, double? spread, int? batches = null)
    {
        double seconds = Seconds,
            bytes = BytesPerAgent(others);
        var covered = others?.Ranks ?? host.LivingRanks;
        return Timed(() => host.Evaluator.Measure(host.Living, others, spread, batches)) with
        {
            Round = host.Round,
            Seconds = seconds,
            BytesPerAgent = bytes,
            AgentsCovered = covered,
            AgentsMissing = covered.Others(_options.Topology!.Agents),
        };
    }

    private T Timed<T>(Func<T> measure)
    {
        long start = Stopwatch.GetTimestamp();
        var result = measure();
        _measuring += Stopwatch.GetElapsedTime(start);
        return result;
    }

    private void ForgetFrom(int round)
    {
        while (_history is [.., var last] && last.Round >= round)
            _history.RemoveAt(_history.Count - 1);
    }

    private void Record(Measurement measurement)
    {
        ForgetFrom(measurement.Round);
        _history.Add(measurement);
        host.Replicas.ForEach(replica => replica.Hear(measurement));
        Report();

        // A bad row makes the loss NaN without harm to a run that skips such rounds.
        double loss = measurement.TrainLoss,
            limit = ExplodedLoss * Math.Max(1, Math.Abs(_history.Find(measurement.IsAsThoroughAs)!.TrainLoss));
        if (host.Round > 0 && (loss > limit || (!double.IsFinite(loss) && !_options.SkipNonFiniteGradients)))
            throw new DivergenceException(FormattableString.Invariant($"The mean model's loss reached {loss:G3}"), host.Round);
    }

    private double BytesPerAgent(Communicator? others)
    {
        double own = host.Replicas.Average(replica => (double)replica.Optimizer.BytesSent);
        return others is null ? own : others.Sum([own])[0] / others.Agents;
    }

    private void Report()
    {
        _lastReport = _clock.Elapsed;
        _options.Progress?.Invoke(new(host.Round, _options.Rounds!.Value, _history.LastOrDefault()));
    }

    private void Persist(StateArchive archive)
    {
        double seconds = archive.Exchange(Seconds);
        int count = archive.Exchange(_history.Count);
        for (int i = 0; i < count; i++)
        {
            var measurement = MeasurementFormat.Persist(archive, archive.Restoring ? new() : _history[i], _options.Topology!);
            if (archive.Restoring)
                _history.Add(measurement);
        }

        if (archive.Restoring)
            _earlierSeconds = seconds;
        _best?.Persist(archive);
    }
}
