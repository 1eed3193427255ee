using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>
/// Measures the mean model on all the agents' data, each with its own personal tensors. It works on copies, so that measuring never
/// changes a run.
/// </summary>
internal sealed class Evaluator
{
    private readonly ReplicaBatch[] _replicaBatches;
    private readonly WorkerTeam _team;
    private readonly Func<string, bool>? _isPersonal;
    private readonly torch.nn.Module[] _probes;

    /// <summary>Otherwise all agents would give the same test scores, and the first one's will do.</summary>
    private readonly bool _scoresEachAgent;
    private readonly TrainingOptions _options;

    public Evaluator(ReplicaBatch[] replicaBatches, ModelSource models, TrainingOptions options, WorkerTeam team)
    {
        _replicaBatches = replicaBatches;
        _team = team;
        _isPersonal = options.IsPersonal;
        _options = options;
        _scoresEachAgent = _isPersonal is not null || replicaBatches[0].Replicas[0].Task is not DatasetTask;
        _probes = [.. Enumerable.Range(0, Math.Min(team.Threads, replicaBatches.Length)).Select(_ => models.Copy())];
        Array.ForEach(_probes, probe => probe.eval());
    }

    /// <summary>The mean model of the last measurement.</summary>
    public torch.nn.Module MeanModel => _probes[0];

    /// <param name="living">The agents in this process.</param>
    /// <param name="others">Those elsewhere, if any.</param>
    /// <param name="spreadBeforeAveraging">If all hold the same model already, how far these had been from it, squared.</param>
    /// <param name="batches">If given, only so many of each agent's are read, and no gradient is taken.</param>
    public Measurement Measure(
        IReadOnlyList<Replica> living,
        Communicator? others,
        double? spreadBeforeAveraging = null,
        int? batches = null
    )
    {
        var state = StateOf(MeanModel);
        double spread = LoadMean(living, spreadBeforeAveraging is null ? others : null);

        // A lone agent's gradient is read where it is, as its model may be large.
        double[] gradient = new double[batches is null && living.Count > 1 ? state.TrainedLength : 0];
        var sumsOfAgents = MeasureAgents(living, gradient, batches, _scoresEachAgent);
        if (!_scoresEachAgent)
            ScoreInParts(living[0], sumsOfAgents[0]);

        double[] totals = [living.Count, spreadBeforeAveraging ?? spread];
        totals = others?.Sum(totals) ?? totals;
        var confidants = _options.Confidants(others);
        bool isOfOwnRows = others is not null && confidants is null;
        if (confidants is not null)
            sumsOfAgents = MetricSums.FromBytes(confidants.Concatenate(sumsOfAgents[0].ToBytes()));

        double agents = totals[0];
        double spreadOfAll = totals[1];
        PieceReader read = living.Count > 1 ? (start, piece) => gradient.AsSpan(start, piece.Length).CopyTo(piece) : state.ReadGradient;
        bool mayEstimate = _options.Tolerance == 0 && spreadBeforeAveraging is not null;
        double norm =
            batches is null && !isOfOwnRows ? GradientNorm.Of(read, state.TrainedLength, others, state.IsNarrow, mayEstimate) : double.NaN;
        ClearGradients(MeanModel);

        return new()
        {
            TrainLoss = sumsOfAgents.Sum(sums => sums.Loss) / (isOfOwnRows ? living[0].Weight : agents),
            GradientNorm = norm,
            ConsensusError = Math.Sqrt(spreadOfAll),
            TrainAccuracy = Overall(sumsOfAgents, MetricSums.TrainAccuracy),
            TestLoss = Overall(sumsOfAgents, MetricSums.TestLoss),
            TestAccuracy = Overall(sumsOfAgents, MetricSums.TestAccuracy),
            Metrics = MetricsOf(_scoresEachAgent || others is not null ? sumsOfAgents : []),
        };
    }

    /// <summary>Makes <see cref="MeanModel"/> the present mean, and gives its losses on each agent's validation rows.</summary>
    /// <param name="living">The agents in this process.</param>
    /// <param name="others">Those elsewhere, if their models differ.</param>
    public Dictionary<int, Validation> Validate(IReadOnlyList<Replica> living, Communicator? others)
    {
        LoadMean(living, others);
        return living.ToDictionary(
            replica => replica.Rank,
            replica =>
            {
                ModelState.Copy(StateOf(replica.Model).Personal, StateOf(MeanModel).Personal);
                return replica.Validate(MeanModel);
            }
        );
    }

    /// <summary>How <see cref="MeanModel"/>, as it stands, does at each agent that can tell.</summary>
    public List<SiteFit> Fits(IReadOnlyList<Replica> living, Communicator? others)
    {
        List<SiteFit> fits = [];
        foreach (var replica in living)
        {
            ModelState.Copy(StateOf(replica.Model).Personal, StateOf(MeanModel).Personal);
            if (replica.Fit(MeanModel) is { } fit)
                fits.Add(fit);
        }

        return others is null ? fits : SiteFit.FromBytes(others.Concatenate([.. fits.SelectMany(fit => fit.ToBytes())]));
    }

    /// <summary>The training loss of these agents' mean model on a few of their rows, which are the same every time.</summary>
    public double SampleLoss(IReadOnlyList<Replica> living)
    {
        const int Batches = 32;
        LoadMean(living, others: null);
        return MeasureAgents(living, gradient: [], Batches, scores: false).Sum(sums => sums.Loss) / living.Count;
    }

    /// <summary>The lowest test accuracy of these agents' own models, or infinity if there is none.</summary>
    public double WorstAccuracy(IReadOnlyList<Replica> living)
    {
        double[] accuracies = new double[living.Count];
        _team.For(living.Count, agent =>
        {
            var replica = living[agent];
            var sums = new MetricSums();
            replica.Model.eval();
            replica.Score(replica.Model, sums);
            replica.Model.train();
            accuracies[agent] = sums.Scores.GetValueOrDefault(MetricSums.TestAccuracy).Value ?? double.PositiveInfinity;
        });
        return accuracies.Min();
    }

    /// <summary>A score's mean over the rows of all the agents, or null if none has any.</summary>
    private static double? Overall(List<MetricSums> ofAgents, string name) =>
        RowMean.Total(ofAgents.Select(sums => sums.Scores.GetValueOrDefault(name))).Value;

    private static ValueDictionary<string, MetricValue> MetricsOf(List<MetricSums> ofAgents)
    {
        var byName =
            from sums in ofAgents
            from score in sums.Scores
            where score.Value.Rows > 0
            group KeyValuePair.Create(sums.Rank, score.Value.Value!.Value) by score.Key;
        MetricValue ValueOf(IGrouping<string, KeyValuePair<int, double>> byAgent) =>
            new(Overall(ofAgents, byAgent.Key)!.Value, new ValueDictionary<int, double>(byAgent));
        return new(byName.Select(byAgent => KeyValuePair.Create(byAgent.Key, ValueOf(byAgent))));
    }

    private static void ClearGradients(torch.nn.Module model)
    {
        foreach (var parameter in model.parameters())
            parameter.grad = null;
    }

    private ModelState StateOf(torch.nn.Module model) => new(model, _isPersonal);

    private void ScoreInParts(Replica replica, MetricSums sums)
    {
        MetricSums[] parts = [.. Enumerable.Range(0, replica.Task.ScoredParts).Select(_ => new MetricSums())];
        foreach (int[] wave in Enumerable.Range(0, parts.Length).Chunk(_probes.Length))
            _team.For(wave.Length, i => replica.Score(_probes[i], parts[wave[i]], wave[i]));
        foreach (var (name, score) in parts.SelectMany(part => part.Scores))
            sums.Add(name, score.Sum, score.Rows);
    }

    private void MeasureAgent(torch.nn.Module probe, Replica replica, MetricSums sums, Span<double> gradient, int? batches, bool scores)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        var state = StateOf(probe);
        ModelState.Copy(StateOf(replica.Model).Personal, state.Personal);
        replica.Measure(probe, sums, batches);
        if (!gradient.IsEmpty)
        {
            state.ReadGradient(0, gradient);
            ClearGradients(probe);
        }

        if (scores)
            replica.Score(probe, sums);
    }

    /// <summary>Puts the mean in the probes, and returns these agents' squared distance from it.</summary>
    private double LoadMean(IReadOnlyList<Replica> living, Communicator? others)
    {
        var state = StateOf(MeanModel);
        var models = living.Select(replica => StateOf(replica.Model)).ToList();
        double[] own = new double[Math.Min(state.Length, Communicator.Piece)];
        double spread = 0;
        state.Rewrite(0, state.TrainedLength, Communicator.Piece, (start, mean) =>
        {
            var piece = own.AsSpan(0, mean.Length);
            mean.Clear();
            foreach (var model in models)
            {
                model.Read(start, piece);
                TensorPrimitives.Add(mean, piece, mean);
            }

            TensorPrimitives.Divide(mean, models.Count, mean);
            others?.Mean(mean, weight: 1, state.IsNarrow);
            foreach (var model in models)
            {
                model.Read(start, piece);
                spread += Math.Pow(TensorPrimitives.Distance<double>(piece, mean), 2);
            }
        });
        if (state.Length > state.TrainedLength)
            LoadMeanBuffers(living, others, own);
        foreach (var probe in _probes[1..])
            ModelState.Copy(state.Changing, StateOf(probe).Changing);
        return spread;
    }

    private void LoadMeanBuffers(IReadOnlyList<Replica> living, Communicator? others, double[] own)
    {
        var state = StateOf(MeanModel);
        double most = living.Max(replica => replica.Optimizer.Agent.RecentSteps);
        most = others?.Reduce<double>([most], Math.Max)[0] ?? most;
        state.Rewrite(state.TrainedLength, state.Length, Communicator.Piece, (start, mean) =>
        {
            double weights = 0;
            foreach (var replica in living)
            {
                StateOf(replica.Model).Read(start, own.AsSpan(0, mean.Length));
                double weight = ModelMean.WeightOfBuffers(replica.Optimizer.Agent.RecentSteps, most);
                for (int i = 0; i < mean.Length && weight > 0; i++)
                    mean[i] = weights == 0 ? own[i] : Communicator.BetweenFinite(mean[i], own[i], weight / (weights + weight));
                weights += weight;
            }

            others?.Mean(mean, weights, state.IsNarrow, finiteOnly: true);
        });
    }

    // Each task has a gradient of its own and they are added in order, so that the sum does not depend on the threads.
    private List<MetricSums> MeasureAgents(IReadOnlyList<Replica> living, Span<double> gradient, int? batches, bool scores)
    {
        var alive = living.ToHashSet();
        var tasks = _replicaBatches.SelectMany(group =>
            group.Stack is { IsFullBatch: true } && living.Count > 1 && group.Replicas.All(alive.Contains)
                ? [group]
                : group.Replicas.Where(alive.Contains).Select(replica => new ReplicaBatch([replica], null))
        );

        List<MetricSums> sumsOfAgents = [];
        int length = gradient.Length;
        double[][] parts = [.. _probes.Select(_ => new double[length])];
        foreach (var wave in tasks.Chunk(_probes.Length))
        {
            MetricSums[] ofWave = [.. wave.Select(group => new MetricSums { Rank = group.Replicas[0].Rank })];
            _team.For(wave.Length, i =>
            {
                if (wave[i].Stack is { } stack)
                    stack.Measure((Model)_probes[i], ofWave[i], parts[i]);
                else
                    MeasureAgent(_probes[i], wave[i].Replicas[0], ofWave[i], parts[i], batches, scores);
            });
            sumsOfAgents.AddRange(ofWave);
            foreach (double[] part in parts)
            {
                gradient.AddScaled(1, part);
                Array.Clear(part);
            }
        }

        return sumsOfAgents;
    }
}
