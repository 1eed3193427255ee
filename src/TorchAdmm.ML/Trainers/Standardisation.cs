using TorchSharp.Modules;

namespace TorchAdmm.ML;

/// <summary>Standardises shards for training, and afterwards folds that into the layers, so that they take raw features.</summary>
internal sealed class Standardisation : IDisposable
{
    private readonly (Tensor Mean, Tensor Deviation) _features;
    private readonly (Tensor Mean, Tensor Deviation)? _labels;
    private readonly Tensor? _whitening;

    /// <summary>Learns the scaling from all the shards together.</summary>
    /// <param name="shards">The training rows.</param>
    /// <param name="withLabels">Whether labels are standardised too.</param>
    /// <param name="decorrelate">Whether features are whitened, without which descent crawls towards a least-squares solution.</param>
    public Standardisation(Partition shards, bool withLabels, bool decorrelate)
    {
        _features = Moments(shards, shard => shard.Features);
        _labels = withLabels ? Moments(shards, shard => shard.Labels) : null;
        _whitening = decorrelate ? Whitening(shards) : null;
        Shards = new(shards.Select(Applied));
    }

    public Partition Shards { get; }

    public Dataset Applied(Dataset data)
    {
        using var scope = torch.NewDisposeScope();
        var labels = _labels is { } moments ? Scaled(data.Labels, moments).to(ScalarType.Float32) : data.Labels;
        return new(Whitened(Scaled(data.Features, _features)).to(ScalarType.Float32), labels, data.Weights);
    }

    public List<DenseLayer> FoldInto(Model model)
    {
        using var scope = torch.NewDisposeScope();
        var layers = model
            .modules()
            .Prepend(model)
            .OfType<Linear>()
            .Select(layer => (Weight: layer.weight.detach().to(ScalarType.Float64), Bias: layer.bias!.detach().to(ScalarType.Float64)))
            .ToList();
        var first = Whitened(layers[0].Weight) / _features.Deviation;
        layers[0] = (first, layers[0].Bias - first.mv(_features.Mean));
        if (_labels is var (mean, deviation))
            layers[^1] = (layers[^1].Weight * deviation, layers[^1].Bias * deviation + mean);

        static float[] Floats(Tensor tensor) => tensor.to(ScalarType.Float32).contiguous().Elements<float>().ToArray();
        return layers.ConvertAll(layer => new DenseLayer(Floats(layer.Weight), Floats(layer.Bias)));
    }

    public void Dispose()
    {
        Shards.Dispose();
        Array.ForEach([_features.Mean, _features.Deviation, _labels?.Mean, _labels?.Deviation, _whitening], tensor => tensor?.Dispose());
    }

    private static Tensor Scaled(Tensor values, (Tensor Mean, Tensor Deviation) by) => (values - by.Mean) / by.Deviation;

    private Tensor Whitened(Tensor rows) => _whitening is null ? rows : rows.mm(_whitening);

    // The inverse square root of the correlations, which is symmetric. Directions within rounding of constant are left out.
    private Tensor Whitening(Partition shards)
    {
        using var scope = torch.NewDisposeScope();
        var products = torch.zeros([_features.Mean.numel(), _features.Mean.numel()], ScalarType.Float64);
        foreach (var shard in shards)
        {
            using var inner = torch.NewDisposeScope();
            var rows = Scaled(shard.Features, _features);
            products.add_(rows.t().mm(rows));
        }

        var (variances, directions) = torch.linalg.eigh(products / shards.Sum(shard => shard.Rows));
        return (directions * variances.rsqrt().masked_fill(variances.le(1e-9), 0)).mm(directions.t()).DetachFromDisposeScope();
    }

    private static (Tensor, Tensor) Moments(Partition shards, Func<Dataset, Tensor> part)
    {
        using var scope = torch.NewDisposeScope();
        Tensor Mean(Func<Tensor, Tensor> of) =>
            torch
                .stack([
                    .. shards.Select(shard => torch.WrappedTensorDisposeScope(() => of(part(shard).to(ScalarType.Float64)).sum(dim: 0))),
                ])
                .sum(dim: 0) / shards.Sum(shard => shard.Rows);
        var mean = Mean(values => values);
        var deviation = Mean(values => (values - mean).square()).sqrt();
        return (mean.DetachFromDisposeScope(), deviation.masked_fill(deviation.le(mean.abs() * 1e-7), 1).DetachFromDisposeScope());
    }
}
