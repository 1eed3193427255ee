using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>
/// Measures the mean model on all the agents' data, each with its own personal tensors. It works on copies, so that measuring never
/// changes a run.
/// </summary>
internal sealed class Evaluator
{
    private readonly Squad[] _squads;
    private readonly WorkerTeam _team;
    private readonly Func<string, bool>? _isPersonal;
    private readonly torch.nn.Module[] _probes;

    /// <summary>Otherwise all agents would give the same test scores, and the first one's will do.</summary>
    private readonly bool _scoresEachAgent;
    private readonly bool _hasTolerance;

    public Evaluator(Squad[] squads, ModelSource models, TrainingOptions options, WorkerTeam team)
    {
        (_squads, _team, _isPersonal, _hasTolerance) = (squads, team, options.IsPersonal, options.Tolerance > 0);
        _scoresEachAgent = _isPersonal is not null || squads[0].Learners[0].Task is not DatasetTask;
        _probes = [.. Enumerable.Range(0, Math.Min(team.Threads, squads.Length)).Select(_ => models.Copy())];
        Array.ForEach(_probes, probe => probe.eval());
    }

    /// <summary>The mean model of the last measurement.</summary>
    public torch.nn.Module MeanModel => _probes[0];

    /// <param name="living">The agents in this process.</param>
    /// <param name="others">Those elsewhere, if any.</param>
    /// <param name="spreadBeforeAveraging">If all hold the same model already, how far these had been from it, squared.</param>
    /// <param name="batches">If given, only so many of each agent's are read, and no gradient is taken.</param>
    public Measurement Measure(IReadOnlyList<Learner> living, Gathering? others, double? spreadBeforeAveraging = null, int? batches = null)
    {
        var state = StateOf(MeanModel);
        double spread = LoadMean(living, spreadBeforeAveraging is null ? others : null);

        // A lone agent's gradient is read where it is, as its model may be large.
        double[] gradient = new double[batches is null && living.Count > 1 ? state.TrainedLength : 0];
        var tallies = TallyAgents(living, gradient, batches, _scoresEachAgent);
        if (!_scoresEachAgent)
            ScoreInParts(living[0], tallies[0]);

        double[] sums = [living.Count, spreadBeforeAveraging ?? spread];
        if (others is not null)
        {
            sums = others.Reduce(sums, (left, right) => left + right);
            tallies = Tally.FromBytes(others.Concatenate(tallies[0].ToBytes()));
        }

        PieceReader read = living.Count > 1 ? (start, piece) => gradient.AsSpan(start, piece.Length).CopyTo(piece) : state.ReadGradient;
        bool mayEstimate = !_hasTolerance && spreadBeforeAveraging is not null;
        double norm = batches is null ? GradientNorm.Of(read, state.TrainedLength, others, state.IsNarrow, mayEstimate) : double.NaN;
        ClearGradients(MeanModel);

        double? Overall(string name) => RowMean.Total(tallies.Select(tally => tally.Scores.GetValueOrDefault(name))).Value;
        return new()
        {
            TrainLoss = tallies.Sum(tally => tally.Loss) / sums[0],
            GradientNorm = norm,
            ConsensusError = Math.Sqrt(sums[1]),
            TrainAccuracy = Overall(Tally.TrainAccuracy),
            TestLoss = Overall(Tally.TestLoss),
            TestAccuracy = Overall(Tally.TestAccuracy),
            Metrics = new ValueDictionary<string, MetricValue>(
                from tally in _scoresEachAgent || others is not null ? tallies : []
                from score in tally.Scores
                where score.Value.Rows > 0
                group KeyValuePair.Create(tally.Rank, score.Value.Value!.Value) by score.Key into byAgent
                select KeyValuePair.Create(
                    byAgent.Key,
                    new MetricValue(Overall(byAgent.Key)!.Value, new ValueDictionary<int, double>(byAgent))
                )
            ),
        };
    }

    /// <summary>Makes <see cref="MeanModel"/> the present mean, and gives its losses on each agent's validation rows.</summary>
    /// <param name="living">The agents in this process.</param>
    /// <param name="others">Those elsewhere, if their models differ.</param>
    public Dictionary<int, Validation> Validate(IReadOnlyList<Learner> living, Gathering? others)
    {
        LoadMean(living, others);
        return living.ToDictionary(
            learner => learner.Rank,
            learner =>
            {
                ModelState.Copy(StateOf(learner.Model).Personal, StateOf(MeanModel).Personal);
                return learner.Validate(MeanModel);
            }
        );
    }

    /// <summary>The training loss of these agents' mean model on a few of their rows, which are the same every time.</summary>
    public double SampleLoss(IReadOnlyList<Learner> living)
    {
        const int Batches = 32;
        LoadMean(living, others: null);
        return TallyAgents(living, gradient: [], Batches, scores: false).Sum(tally => tally.Loss) / living.Count;
    }

    /// <summary>The lowest test accuracy of these agents' own models, or infinity if there is none.</summary>
    public double WorstAccuracy(IReadOnlyList<Learner> living)
    {
        double[] accuracies = new double[living.Count];
        _team.For(living.Count, agent =>
        {
            var (learner, tally) = (living[agent], new Tally());
            learner.Model.eval();
            learner.Score(learner.Model, tally);
            learner.Model.train();
            accuracies[agent] = tally.Scores.GetValueOrDefault(Tally.TestAccuracy).Value ?? double.PositiveInfinity;
        });
        return accuracies.Min();
    }

    private static void ClearGradients(torch.nn.Module model)
    {
        foreach (var parameter in model.parameters())
            parameter.grad = null;
    }

    private ModelState StateOf(torch.nn.Module model) => new(model, _isPersonal);

    private void ScoreInParts(Learner learner, Tally tally)
    {
        Tally[] parts = [.. Enumerable.Range(0, learner.Task.ScoredParts).Select(_ => new Tally())];
        foreach (int[] wave in Enumerable.Range(0, parts.Length).Chunk(_probes.Length))
            _team.For(wave.Length, i => learner.Score(_probes[i], parts[wave[i]], wave[i]));
        foreach (var (name, score) in parts.SelectMany(part => part.Scores))
            tally.Add(name, score.Sum, score.Rows);
    }

    private void TallyAgent(torch.nn.Module probe, Learner learner, Tally tally, Span<double> gradient, int? batches, bool scores)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        var state = StateOf(probe);
        ModelState.Copy(StateOf(learner.Model).Personal, state.Personal);
        learner.Measure(probe, tally, batches);
        if (!gradient.IsEmpty)
        {
            state.ReadGradient(0, gradient);
            ClearGradients(probe);
        }

        if (scores)
            learner.Score(probe, tally);
    }

    /// <summary>Puts the mean in the probes, and returns these agents' squared distance from it.</summary>
    private double LoadMean(IReadOnlyList<Learner> living, Gathering? others)
    {
        var (state, models) = (StateOf(MeanModel), living.Select(learner => StateOf(learner.Model)).ToList());
        double[] own = new double[Math.Min(state.Length, Gathering.Piece)];
        double spread = 0;
        state.Rewrite(0, state.TrainedLength, Gathering.Piece, (start, mean) =>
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

    private void LoadMeanBuffers(IReadOnlyList<Learner> living, Gathering? others, double[] own)
    {
        var state = StateOf(MeanModel);
        double most = living.Max(learner => learner.Optimizer.Agent.RecentSteps);
        most = others?.Reduce<double>([most], Math.Max)[0] ?? most;
        state.Rewrite(state.TrainedLength, state.Length, Gathering.Piece, (start, mean) =>
        {
            double weights = 0;
            foreach (var learner in living)
            {
                StateOf(learner.Model).Read(start, own.AsSpan(0, mean.Length));
                double weight = ModelMean.WeightOfBuffers(learner.Optimizer.Agent.RecentSteps, most);
                for (int i = 0; i < mean.Length && weight > 0; i++)
                    mean[i] = weights == 0 ? own[i] : Gathering.BetweenFinite(mean[i], own[i], weight / (weights + weight));
                weights += weight;
            }

            others?.Mean(mean, weights, state.IsNarrow, finiteOnly: true);
        });
    }

    // Each task has a gradient of its own and they are added in order, so that the sum does not depend on the threads.
    private List<Tally> TallyAgents(IReadOnlyList<Learner> living, Span<double> gradient, int? batches, bool scores)
    {
        var alive = living.ToHashSet();
        var tasks = _squads.SelectMany(squad =>
            squad.Stack is { IsFullBatch: true } && living.Count > 1 && squad.Learners.All(alive.Contains)
                ? [squad]
                : squad.Learners.Where(alive.Contains).Select(learner => new Squad([learner], null))
        );

        List<Tally> tallies = [];
        int length = gradient.Length;
        double[][] parts = [.. _probes.Select(_ => new double[length])];
        foreach (var wave in tasks.Chunk(_probes.Length))
        {
            Tally[] ofWave = [.. wave.Select(squad => new Tally { Rank = squad.Learners[0].Rank })];
            _team.For(wave.Length, i =>
            {
                if (wave[i].Stack is { } stack)
                    stack.Measure((Model)_probes[i], ofWave[i], parts[i]);
                else
                    TallyAgent(_probes[i], wave[i].Learners[0], ofWave[i], parts[i], batches, scores);
            });
            tallies.AddRange(ofWave);
            foreach (double[] part in parts)
            {
                gradient.AddScaled(1, part);
                Array.Clear(part);
            }
        }

        return tallies;
    }
}
