using System.Numerics.Tensors;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Measures the mean model on all the agents' rows. It works on copies, so that measuring never changes a run.</summary>
internal sealed class Evaluator : IDisposable
{
    /// <summary>Rows evaluated at once, unless the agent trains on more.</summary>
    private const int Chunk = 512;

    private readonly Squad[] _squads;
    private readonly WorkerTeam _team;
    private readonly Dataset? _test;
    private readonly (Model Model, ModelState State)[] _probes;

    public Evaluator(Squad[] squads, ModelSource models, Dataset? test, WorkerTeam team)
    {
        (_squads, _team) = (squads, team);
        _probes =
        [
            .. Enumerable
                .Range(0, Math.Min(team.Threads, squads.Length))
                .Select(_ => models.Copy())
                .Select(model => (model, new ModelState(model))),
        ];
        Array.ForEach(_probes, probe => probe.Model.eval());
        _test = test?.As(_probes[0].State.Trained[0].dtype);
    }

    /// <summary>The mean model of the last measurement.</summary>
    public Model MeanModel => _probes[0].Model;

    /// <param name="living">The agents in this process.</param>
    /// <param name="others">Those elsewhere, if any.</param>
    /// <param name="spreadBeforeAveraging">If all hold the same model already, how far these had been from it, squared.</param>
    public Measurement Measure(IReadOnlyList<Learner> living, Gathering? others, double? spreadBeforeAveraging = null)
    {
        var state = _probes[0].State;
        double spread = LoadMean(living, spreadBeforeAveraging is null ? others : null);
        var tally = SumOverAgents(living);
        if (_test is not null)
            Score(MeanModel, living[0].Objective, tally);

        double[] sums =
        [
            living.Count,
            tally.Loss,
            spreadBeforeAveraging ?? spread,
            tally.Train.Sum,
            tally.Train.Rows,
            tally.TestLoss.Sum,
            tally.TestLoss.Rows,
            tally.TestHits.Sum,
            tally.TestHits.Rows,
        ];
        sums = others?.Reduce(sums, (left, right) => left + right) ?? sums;
        others?.Mean(tally.Gradient, weight: 1, state.IsNarrow);
        double? Ratio(int at) => new RowMean { Sum = sums[at], Rows = sums[at + 1] }.Value;
        return new()
        {
            TrainLoss = sums[1] / sums[0],
            GradientNorm = TensorPrimitives.Norm<double>(tally.Gradient) * (others?.Agents ?? 1),
            ConsensusError = Math.Sqrt(sums[2]),
            TrainAccuracy = Ratio(3),
            TestLoss = Ratio(5),
            TestAccuracy = Ratio(7),
        };
    }

    /// <summary>The lowest test accuracy of these agents' own models, or infinity if there is none.</summary>
    public double WorstAccuracy(IReadOnlyList<Learner> living)
    {
        double[] accuracies = [.. living.Select(_ => double.PositiveInfinity)];
        _team.For(_test is null ? 0 : living.Count, agent =>
        {
            var tally = new Tally(0);
            living[agent].Model.eval();
            Score(living[agent].Model, living[agent].Objective, tally);
            living[agent].Model.train();
            accuracies[agent] = tally.TestHits.Value ?? double.PositiveInfinity;
        });
        return accuracies.Min();
    }

    public void Dispose() => _test?.Dispose();

    // Our losses need one forward pass for both the loss and the hits. A user's loss hides its outputs.
    private static (Tensor Loss, double? Hits) Evaluate(Model model, Objective objective, Batch batch)
    {
        var output =
            objective.Rows is not null ? model.call(batch.Features)
            : batch.Labels.is_floating_point() ? null
            : TryCall(model, batch.Features);
        if (objective.Rows is { } rows)
            objective = objective with { Fit = (_, _) => rows.Mean(output!, batch) };
        return (objective.Evaluate(model, batch), output is null ? null : Accuracy.Hits(output, batch.Labels, objective)?.sum().ToDouble());
    }

    private static Tensor? TryCall(Model model, Tensor features)
    {
        try
        {
            using var notRecording = torch.no_grad();
            return model.call(features);
        }
        catch (ExternalException)
        {
            // The loss prepares the features itself, so there is no accuracy to report.
            return null;
        }
    }

    /// <summary>Visits the rows in chunks, each with its share of the whole.</summary>
    private static void InChunks(Dataset data, int size, Action<Batch, int, double> visit)
    {
        double mass = Learner.Mass(data);
        for (int start = 0; start < data.Rows; start += size)
        {
            using var scope = torch.NewDisposeScope();
            int rows = Math.Min(size, data.Rows - start);
            var batch = data.Slice(start, rows);
            visit(batch, rows, rows == data.Rows ? 1 : (batch.Weights?.sum().ToDouble() ?? rows) / Math.Max(mass, double.Epsilon));
        }
    }

    private static void AddAgent((Model Model, ModelState State) probe, Learner learner, Tally tally)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        InChunks(learner.Shard, Math.Max(Chunk, learner.Sampler.Size), (batch, rows, share) =>
        {
            var (loss, hits) = Evaluate(probe.Model, learner.Objective, batch);
            loss *= share * learner.Weight;
            if (loss.requires_grad)
                loss.backward();
            tally.Loss += loss.ToDouble();
            tally.Train.Add(hits ?? 0, hits is null ? 0 : rows);
        });
        tally.AddGradient(probe.State.Trained.Select(parameter => parameter.grad ?? torch.zeros_like(parameter)));
        foreach (var parameter in probe.State.Trained)
            parameter.grad = null;
    }

    /// <summary>Puts the mean in the probes, and returns these agents' squared distance from it.</summary>
    private double LoadMean(IReadOnlyList<Learner> living, Gathering? others)
    {
        var state = _probes[0].State;
        var models = living.Select(learner => new ModelState(learner.Model)).ToList();
        double[] mean = new double[state.Length],
            own = new double[state.Length];
        foreach (var model in models)
        {
            model.Read(0, own);
            TensorPrimitives.Add<double>(mean, own, mean);
        }

        TensorPrimitives.Divide<double>(mean, living.Count, mean);
        others?.Mean(mean, weight: 1, state.IsNarrow);
        Array.ForEach(_probes, probe => probe.State.Write(0, mean));
        return models.Sum(model =>
        {
            model.Read(0, own);
            return Math.Pow(TensorPrimitives.Distance<double>(own.AsSpan(0, state.TrainedLength), mean.AsSpan(0, state.TrainedLength)), 2);
        });
    }

    // Each task has a tally of its own and they are added in order, so that the sums do not depend on the threads.
    private Tally SumOverAgents(IReadOnlyList<Learner> living)
    {
        var alive = living.ToHashSet();
        var tasks = _squads.SelectMany(squad =>
            squad.Stack is { IsFullBatch: true } && squad.Learners.All(alive.Contains)
                ? [squad]
                : squad.Learners.Where(alive.Contains).Select(learner => new Squad([learner], null))
        );

        var total = new Tally(_probes[0].State.TrainedLength);
        Tally[] parts = [.. _probes.Select(_ => new Tally(total.Gradient.Length))];
        foreach (var wave in tasks.Chunk(_probes.Length))
        {
            _team.For(wave.Length, i =>
            {
                if (wave[i].Stack is { } stack)
                    stack.Measure(_probes[i].Model, parts[i]);
                else
                    AddAgent(_probes[i], wave[i].Learners[0], parts[i]);
            });
            Array.ForEach(parts, total.Take);
        }

        return total;
    }

    private void Score(Model model, Objective objective, Tally tally)
    {
        // Gradients stay on for a user's loss, which may take some itself.
        using var recording = torch.enable_grad(objective.Rows is null);
        InChunks(_test!, Chunk, (batch, rows, share) =>
        {
            var (loss, hits) = Evaluate(model, objective with { Penalties = [] }, batch);
            tally.TestLoss.Add(loss.ToDouble() * share * _test!.Rows, rows);
            tally.TestHits.Add(hits ?? 0, hits is null ? 0 : rows);
        });
    }
}
