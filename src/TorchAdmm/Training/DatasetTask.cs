namespace TorchAdmm;

/// <summary>Rows in memory under a <see cref="LocalLoss"/>. They stay where they are, and each batch goes to the model's device.</summary>
internal sealed class DatasetTask(LocalLoss loss, Dataset shard, Dataset? test, int batchSize, int seed) : LocalTask
{
    /// <summary>Rows evaluated at once, unless the agent trains on more.</summary>
    private const int Chunk = 512;

    private Dataset? _converted;
    private ScalarType _type;
    private torch.Device _device = torch.CPU;

    public Objective Objective { get; } = Objective.Of(loss);

    public Dataset Shard => _converted ?? shard;

    public RowSampler Sampler { get; } = new(shard.Rows, batchSize, seed);

    public override double Rows => shard.Rows;

    public override double Mass => MassOf(shard);

    public override string LossName => Objective.Name;

    public override IEnumerable<Tensor> Tensors => new[] { Shard.Features, Shard.Labels, Shard.Weights }.OfType<Tensor>();

    public override bool IsCustom => Objective.Rows is null;

    public static DatasetTask Of(LocalLoss loss, Dataset shard, int rank, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(shard);
        return new(loss, shard, options.TestData, options.BatchSize, unchecked(options.Seed + rank));
    }

    public static DatasetTask[] OfEach(IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(losses);
        ArgumentNullException.ThrowIfNull(shards);
        return losses.Count == shards.Count
            ? [.. shards.Select((shard, rank) => Of(losses[rank], shard, rank, options))]
            : throw new ArgumentException($"There are {losses.Count} losses for {shards.Count} shards. Give one for each.");
    }

    public override double Curvature(TrainingOptions options) => TorchAdmm.Curvature.Of(loss, shard, options);

    public override double[] LabelCounts(torch.nn.Module model) => LabelSkew.Counts(model, shard);

    public override void Suit(Tensor parameter) =>
        (_converted, _type, _device) = (shard.As(parameter.dtype), parameter.dtype, parameter.device);

    public override Tensor LossOf(torch.nn.Module model, int round) =>
        Objective.Evaluate((Model)model, ForModel(Sampler.IsWhole ? Shard.Slice(0, Shard.Rows) : Shard.Select(Sampler.RowsOf(round))));

    public override void Measure(torch.nn.Module model, double weight, Tally tally) =>
        InChunks(Shard, Math.Max(Chunk, Sampler.Size), (batch, rows, share) =>
        {
            var (value, hits) = Accuracy.WithLoss((Model)model, Objective, batch);
            tally.Add(Tally.TrainLoss, value.ToDouble() * share * Shard.Rows, rows);
            tally.Add(Tally.TrainAccuracy, hits ?? 0, hits is null ? 0 : rows);
            value *= share * weight;
            if (value.requires_grad)
                value.backward();
            tally.Loss += value.ToDouble();
        });

    public override void Score(torch.nn.Module model, Tally tally)
    {
        if (test is null)
            return;

        // Gradients stay on for a user's loss, which may take some itself.
        using var recording = torch.enable_grad(IsCustom);
        InChunks(test, Chunk, (batch, rows, share) =>
        {
            var (value, hits) = Accuracy.WithLoss((Model)model, Objective with { Penalties = [] }, batch);
            tally.Add(Tally.TestLoss, value.ToDouble() * share * test.Rows, rows);
            tally.Add(Tally.TestAccuracy, hits ?? 0, hits is null ? 0 : rows);
        });
    }

    public override void Dispose() => _converted?.Dispose();

    private static double MassOf(Dataset data)
    {
        using var scope = torch.NewDisposeScope();
        return data.Weights?.cpu().to(ScalarType.Float64).sum().item<double>() ?? data.Rows;
    }

    private Batch ForModel(Batch batch)
    {
        if (batch.Features.is_floating_point() && batch.Features.dtype != _type)
            batch = batch with { Features = batch.Features.to(_type) };
        return _device.type == DeviceType.CPU && batch.Features.device_type == DeviceType.CPU
            ? batch
            : batch.Map(tensor => tensor.to(_device));
    }

    /// <summary>Visits the rows in chunks, each with its share of the whole.</summary>
    private void InChunks(Dataset data, int size, Action<Batch, int, double> visit)
    {
        double mass = MassOf(data);
        for (int start = 0; start < data.Rows; start += size)
        {
            using var scope = torch.NewDisposeScope();
            int rows = Math.Min(size, data.Rows - start);
            var batch = data.Slice(start, rows);
            visit(
                ForModel(batch),
                rows,
                rows == data.Rows ? 1 : (batch.Weights?.sum().ToDouble() ?? rows) / Math.Max(mass, double.Epsilon)
            );
        }
    }
}
