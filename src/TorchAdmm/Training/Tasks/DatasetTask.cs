namespace TorchAdmm;

/// <summary>Rows in memory under a <see cref="LocalLoss"/>. They stay where they are, and each batch goes to the model's device.</summary>
internal sealed class DatasetTask : LocalTask
{
    /// <summary>Rows evaluated at once, unless the agent trains on more.</summary>
    private const int Chunk = 512;

    /// <summary>A convolution's activations are far larger than its input, and those of more rows would not stay in the cache.</summary>
    private const int ConvolutionChunk = 32;

    /// <summary>Enough parts of an agent's validation rows to tell how much their losses vary.</summary>
    private const int ValidationParts = 8;

    /// <summary>Sparse rows that must get their zeros are evaluated no more than so many numbers at once.</summary>
    private const int FilledCells = 1 << 23;

    /// <summary>Up to so many products in a pass over the shard, sampling its rows would save next to nothing.</summary>
    private const int CheapProducts = 1 << 23;

    private readonly Dataset? _validation;
    private readonly Dataset? _test;
    private ScalarType _type;
    private torch.Device _device = torch.CPU;
    private bool _takesSparse;
    private bool _isCheap;
    private int _chunk = Chunk;

    private DatasetTask(LocalLoss loss, Dataset shard, int rank, TrainingOptions options)
    {
        Objective = Objective.Of(loss);
        _test = options.TestData;
        (Shard, _validation) = SetAside(
            shard,
            options.EarlyStopping?.ValidationShare ?? 0,
            RandomStream.For(options.Seed, Purpose.Validation, rank)
        );
        Sampler = new(Shard.Rows, options.BatchSize, unchecked(options.Seed + rank));
    }

    public Objective Objective { get; }

    /// <summary>The rows that it trains on.</summary>
    public Dataset Shard { get; private set; }

    public RowSampler Sampler { get; }

    public override double Rows => Shard.Rows;

    public override double Mass => MassOf(Shard);

    public override string LossName => Objective.Name;

    public override Dataset Data => Shard;

    public override bool IsCustom => Objective.Rows is null;

    public static DatasetTask Of(LocalLoss loss, Dataset shard, int rank, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(shard);
        options.EarlyStopping?.Validate();
        return new(loss, shard, rank, options);
    }

    public static DatasetTask[] OfEach(IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(losses);
        ArgumentNullException.ThrowIfNull(shards);
        return losses.Count == shards.Count
            ? [.. shards.Select((shard, rank) => Of(losses[rank], shard, rank, options))]
            : throw new ArgumentException($"There are {losses.Count} losses for {shards.Count} shards. Give one for each.");
    }

    public override double Curvature(torch.nn.Module model, TrainingOptions options) =>
        TorchAdmm.Curvature.Of(model, Objective, Shard, options);

    public override double[] LabelCounts(torch.nn.Module model) => LabelSkew.Counts(model, Shard);

    public override void Suit(torch.nn.Module model)
    {
        var parameter = model.parameters().First(parameter => parameter.requires_grad);
        using var given = Shard;
        Shard = given.As(parameter.dtype);
        _type = parameter.dtype;
        _device = parameter.device;

        _chunk = model.modules().Append(model).Any(module => module is TorchSharp.Modules.Convolution) ? ConvolutionChunk : Chunk;

        // A user's loss may do anything with the features.
        _takesSparse = !IsCustom && _type is ScalarType.Float32 or ScalarType.Float64 && SparseInput.Suits(model);
        _isCheap = SparseInput.Suits(model) && (double)Shard.Rows * model.parameters().Sum(weights => weights.numel()) <= CheapProducts;
    }

    public override Tensor LossOf(torch.nn.Module model, int round) =>
        Objective.Evaluate(
            (Model)model,
            ForModel(Sampler.IsWhole ? Shard.Slice(0, Shard.Rows, _takesSparse) : Shard.Select(Sampler.RowsOf(round), _takesSparse))
        );

    public override int CountRows() => Shard.Rows;

    public override Tensor LossOfRows(torch.nn.Module model, long[] rows)
    {
        // Our losses divide by the sum of a batch's weights, through which every row would change the others.
        var batch = ForModel(Shard.Select(rows));
        return Objective.Rows is { } ours && batch.Weights is { } weights
            ? ours.OfEachRow(((Model)model).call(batch.Features), batch.Labels) * weights
            : Objective.Fit((Model)model, batch);
    }

    public override Tensor? Penalty(torch.nn.Module model) =>
        Objective.Penalties.Length == 0
            ? null
            : (Objective with { Fit = (_, _) => torch.zeros([], _type, _device) }).Evaluate((Model)model, default);

    public override void Measure(torch.nn.Module model, double weight, MetricSums sums, int? batches)
    {
        using var sample =
            !_isCheap && batches * (long)Sampler.Size < Shard.Rows ? Shard.Subset(Shard.Spread(batches!.Value * Sampler.Size)) : null;
        using var recording = torch.enable_grad(batches is null || IsCustom);
        var data = sample ?? Shard;
        InChunks(data, Math.Max(ChunkOf(data), Sampler.Size), (batch, rows, share) =>
        {
            var (value, hits) = Accuracy.WithLoss((Model)model, Objective, batch);
            double standsFor = (double)Shard.Rows / data.Rows;
            sums.Add(MetricSums.TrainLoss, value.ToDouble() * share * Shard.Rows, rows * standsFor);
            sums.Add(MetricSums.TrainAccuracy, hits * standsFor ?? 0, hits is null ? 0 : rows * standsFor);
            value *= share * weight;
            if (batches is null)
                BatchGradient.AddForMeasuring(value);
            sums.Loss += value.ToDouble();
        });
    }

    public override int ScoredParts => !IsCustom && _test?.Rows >= 4 * Chunk ? 4 : 1;

    public override void Score(torch.nn.Module model, MetricSums sums, int? part)
    {
        if (_test is not { } test)
            return;

        // Gradients stay on for a user's loss, which may take some itself.
        using var recording = torch.enable_grad(IsCustom);
        InChunks(
            test,
            ChunkOf(test),
            (batch, rows, share) =>
            {
                var (value, hits) = Accuracy.WithLoss((Model)model, Objective with { Penalties = [] }, batch);
                sums.Add(MetricSums.TestLoss, value.ToDouble() * share * test.Rows, rows);
                sums.Add(MetricSums.TestAccuracy, hits ?? 0, hits is null ? 0 : rows);
            },
            first: part ?? 0,
            stride: part is null ? 1 : ScoredParts
        );
    }

    public override Validation Validate(torch.nn.Module model)
    {
        RowMean[] Losses(Dataset data, int parts)
        {
            List<RowMean> losses = [];
            InChunks(data, Math.Min(ChunkOf(data), (data.Rows - 1) / parts + 1), (batch, _, share) =>
                losses.Add(
                    new(Objective.RequireSingle(Objective.Fit((Model)model, batch)).ToDouble() * share * data.Rows, share * data.Rows)
                )
            );
            return [.. losses];
        }

        if (_validation is null)
            return new([], default);
        using var recording = torch.enable_grad(IsCustom);
        using var sample = Shard.Subset(Shard.Spread(Math.Max(_validation.Rows, Chunk)));
        return new(Losses(_validation, ValidationParts), RowMean.Total(Losses(sample, parts: 1)));
    }

    public override SiteFit? Fit(torch.nn.Module model, int rank)
    {
        // Chunks of a convolution are small, and several are needed to tell anything.
        int rows = Math.Min(Chunk, 8 * ChunkOf(Shard));
        if (Math.Min(rows, Shard.Rows) < Misfits.FewestRows)
            return null;
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad(IsCustom);
        using var sample = Shard.Subset(Shard.Spread(rows));
        List<Tensor?> outputs = [];
        InChunks(sample, ChunkOf(sample), (batch, _, _) =>
            outputs.Add(
                Accuracy.WithOutput((Model)model, Objective with { Penalties = [] }, batch).Output?.detach().MoveToOuterDisposeScope()
            )
        );
        bool areKnown = outputs.TrueForAll(output =>
            output?.dim() is 1 or 2 && output.shape.AsSpan(1).SequenceEqual(outputs[0]!.shape.AsSpan(1))
        );
        return areKnown ? SiteFit.Of(rank, torch.cat(outputs!), sample.Labels, Objective) : null;
    }

    public override void Dispose()
    {
        Shard.Dispose();
        _validation?.Dispose();
    }

    // Even a small shard gives a row, or a small table would be judged on two or three.
    private static (Dataset Training, Dataset? Validation) SetAside(Dataset shard, double share, RandomStream random)
    {
        int held = share > 0 && shard.Rows >= 4 ? Dataset.HeldOf(shard.Rows, share) : 0;
        bool hasClasses = !shard.Labels.is_floating_point() && shard.Labels.numel() == shard.Rows;
        if (held > 0)
        {
            int[] strata = hasClasses ? Array.ConvertAll(shard.LabelValues(), label => (int)label) : new int[shard.Rows];
            if (Stratified.Split(strata, held, random, ofEveryStratum: false) is (var training, [_, ..] validation))
                return (shard.Subset(training), shard.Subset(validation));
        }

        return (shard.As(shard.Sparse?.Type ?? shard.Features.dtype), null);
    }

    private static double MassOf(Dataset data)
    {
        using var scope = torch.NewDisposeScope();
        return data.Weights?.cpu().to(ScalarType.Float64).sum().item<double>() ?? data.Rows;
    }

    private int ChunkOf(Dataset data) =>
        data.Sparse is null || _takesSparse ? _chunk : (int)Math.Clamp(FilledCells / data.Width, 1, _chunk);

    private Batch ForModel(Batch batch)
    {
        if (batch.Features.is_floating_point() && batch.Features.dtype != _type)
            batch = batch with { Features = batch.Features.to(_type) };
        return _device.type == DeviceType.CPU && batch.Features.device_type == DeviceType.CPU
            ? batch
            : batch.Map(tensor => tensor.to(_device));
    }

    /// <summary>Visits the rows in chunks, or one chunk in every stride, each with its share of the whole.</summary>
    private void InChunks(Dataset data, int size, Action<Batch, int, double> visit, int first = 0, int stride = 1)
    {
        double mass = MassOf(data);
        for (int start = first * size; start < data.Rows; start += stride * size)
        {
            using var scope = torch.NewDisposeScope();
            int rows = Math.Min(size, data.Rows - start);
            var batch = data.Slice(start, rows, _takesSparse);
            visit(
                ForModel(batch),
                rows,
                rows == data.Rows ? 1 : (batch.Weights?.sum().ToDouble() ?? rows) / Math.Max(mass, double.Epsilon)
            );
        }
    }
}
