using System.Collections;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Batches from a user's own source, of which only the current one is in memory.</summary>
internal sealed class WorkloadTask<TModel, TBatch> : LocalTask
    where TModel : torch.nn.Module
{
    private readonly Workload<TModel, TBatch> _workload;
    private readonly AgentData<TBatch> _data;
    private readonly int _rank;
    private IEnumerator<TBatch>? _training;
    private int _batchesTaken;

    public WorkloadTask(Workload<TModel, TBatch> workload, AgentData<TBatch> data, int rank, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(workload);
        ArgumentNullException.ThrowIfNull(data);
        Require.AtLeast(workload.MeasuredBatches, 1, nameof(workload.MeasuredBatches));
        _workload = workload;
        _data = data;
        _rank = rank;
        Mass = CountOf(data.Train);
        Rows = Mass * options.BatchSize;
        if (options.TestData is not null)
            throw new ArgumentException(
                "A workload is tested on each agent's own batches. Give them as AgentData's Test, not as TestData."
            );
        if (options.EarlyStopping is not null && data.Validation is null)
            throw new ArgumentException(
                $"Early stopping needs validation batches, and agent {rank} has none. Give them as AgentData's Validation."
            );
        if (workload.Metrics.ContainsKey("loss"))
            throw new ArgumentException("The loss is reported already. Give the metric named loss another name.");
        if (options.Privacy is not null && data is not { SelectRows: not null, RowCount: > 0 })
            throw new ArgumentException(
                $"Privacy draws each row by itself. Give the AgentData of agent {rank} its SelectRows and RowCount."
            );
        if (Mass == 0 && options.Privacy is null && (options.Epochs is not null || options.WeightByRows))
            throw new ArgumentException($"The batches of agent {rank} have no Count, which Epochs and WeightByRows need. Leave those out.");
    }

    /// <summary>As if each batch were of the options' size, so that an epoch is one pass.</summary>
    public override double Rows { get; }

    public override double Mass { get; }

    public override string LossName => "custom";

    public override Tensor LossOf(torch.nn.Module model, int round)
    {
        // An agent that ran far ahead alone goes back to the others' round, and reads on from where it is.
        _batchesTaken = Math.Min(_batchesTaken, round);

        // A run that resumes reads past what it has trained on, so a source that repeats gives the same batches.
        for (; _batchesTaken <= round; _batchesTaken++)
        {
            if (_training is not null && MoveNext(_training))
                continue;
            _training?.Dispose();
            _training = _data.Train.GetEnumerator();
            if (!MoveNext(_training))
                throw NoBatches();
        }

        return Loss(model, _training!.Current);
    }

    public override int CountRows() => _data.RowCount;

    public override Tensor LossOfRows(torch.nn.Module model, long[] rows) => Loss(model, _data.SelectRows!(rows));

    public override void Measure(torch.nn.Module model, double weight, MetricSums sums, int? batches)
    {
        var sum = 0.0;
        var total = 0.0;
        Read(_data.Train.Take(Math.Min(_workload.MeasuredBatches, batches ?? int.MaxValue)), model, "train_", sums, (loss, rows) =>
        {
            if (batches is null)
                BatchGradient.AddForMeasuring(loss * (rows * weight));
            sum = sum + loss.ToDouble() * rows * weight;
            total += rows;
        });
        sums.Loss += total > 0 ? sum / total : throw NoBatches();

        using var scope = torch.NewDisposeScope();
        foreach (var parameter in model.parameters())
            parameter.grad?.detach().div_(total);
    }

    // Gradients stay on for the loss, which may take some itself.
    public override void Score(torch.nn.Module model, MetricSums sums, int? part) =>
        Read(_data.Test ?? [], model, "test_", sums, (_, _) => { });

    public override Validation Validate(torch.nn.Module model)
    {
        RowMean[] Losses(IEnumerable<TBatch> source)
        {
            List<RowMean> batches = [];
            Read(source, model, "", sums: null, (loss, rows) => batches.Add(new(loss.ToDouble() * rows, rows)));
            return [.. batches];
        }

        return new(Losses(_data.Validation!), RowMean.Total(Losses(_data.Train.Take(_workload.MeasuredBatches))));
    }

    public override void Dispose() => _training?.Dispose();

    /// <summary>A DataLoader has a count, but no interface that says so.</summary>
    private static double CountOf(IEnumerable<TBatch> batches) =>
        batches.TryGetNonEnumeratedCount(out int count) ? count : batches.GetType().GetProperty("Count")?.GetValue(batches) as long? ?? 0;

    private static double? RowsOf(object? part) =>
        part switch
        {
            Tensor tensor => tensor.dim() > 0 ? tensor.size(0) : null,
            Batch batch => RowsOf(batch.Labels),
            ITuple tuple => RowsOf(Enumerable.Range(0, tuple.Length).Select(index => tuple[index])),
            IDictionary named => RowsOf(named.Values),
            IEnumerable parts and not string => parts.Cast<object?>().Select(RowsOf).FirstOrDefault(rows => rows is not null),
            _ => null,
        };

    // A source may make a tensor that it needs for many batches, which the round's dispose scope must not take from it.
    private static bool MoveNext(IEnumerator<TBatch> batches) => Scopes.Outside(batches.MoveNext);

    private InvalidOperationException NoBatches() =>
        new($"The training batches of agent {_rank} are empty. Give a source that can be enumerated more than once.");

    private Tensor Loss(torch.nn.Module model, TBatch batch) => Objective.RequireSingle(_workload.Loss((TModel)model, batch));

    private void Read(IEnumerable<TBatch> source, torch.nn.Module model, string prefix, MetricSums? sums, Action<Tensor, double> useLoss)
    {
        using var recording = torch.enable_grad();
        using var batches = source.GetEnumerator();
        while (MoveNext(batches))
        {
            using var scope = torch.NewDisposeScope();
            var batch = batches.Current;
            double rows = _workload.Rows?.Invoke(batch) ?? RowsOf(batch) ?? 1;
            var loss = Loss(model, batch);
            sums?.Add(prefix + "loss", loss.ToDouble() * rows, rows);
            useLoss(loss, rows);

            using var notRecording = torch.no_grad();
            foreach (var (name, metric) in _workload.Metrics)
                sums?.Add(prefix + name, metric((TModel)model, batch) * rows, rows);
        }
    }
}
