using TorchSharp.Modules;

namespace TorchAdmm.ML;

/// <summary>Standardises shards for training, and afterwards folds that into the layers, so that they take raw features.</summary>
internal sealed class Standardisation : IDisposable
{
    private readonly (Tensor Shift, Tensor Scale) _features;
    private readonly (Tensor Shift, Tensor Scale)? _labels;
    private readonly Tensor? _whitening;
    private readonly bool _isSparse;

    /// <summary>Learns the scaling from all the shards together.</summary>
    /// <param name="shards">The training rows.</param>
    /// <param name="withLabels">Whether labels are standardised too.</param>
    /// <param name="decorrelate">Whether features are whitened, without which descent crawls towards a least-squares solution.</param>
    /// <param name="asInVersion1">Whether to scale as the run of such a checkpoint did: every column by its deviation, zeros and all.</param>
    public Standardisation(Partition shards, bool withLabels, bool decorrelate, bool asInVersion1)
    {
        using var scope = torch.NewDisposeScope();
        _isSparse = !asInVersion1 && shards.Any(shard => shard.Sparse is not null);
        _features = _isSparse ? SparseScaling(shards) : DenseScaling(shards, shard => shard.Features, tamesTails: !asInVersion1);
        _labels = withLabels ? DenseScaling(shards, shard => shard.Labels, tamesTails: false) : null;
        _whitening = decorrelate && !_isSparse ? Whitening(shards, tamesTails: !asInVersion1) : null;
        scope.Detach(Tensors);
        Shards = new(shards.Select(Applied));
    }

    /// <summary>Learns the scaling from noisy counts, for which every agent pays. Sparse features stay as they are.</summary>
    public Standardisation(Partition shards, bool withLabels, PrivacyLedger ledger)
    {
        using var scope = torch.NewDisposeScope();
        _isSparse = shards.Any(shard => shard.Sparse is not null);
        int width = (int)shards[0].Width;
        int scaled = _isSparse ? 0 : width;
        int columns = scaled + (withLabels ? 1 : 0);
        double[] NumbersOf(Dataset shard, int row)
        {
            double[] numbers = new double[columns];
            if (!_isSparse)
                shard.Features.Read((long)row * width, numbers.AsSpan(..scaled));
            shard.Labels.Read(row, numbers.AsSpan(scaled..));
            return numbers;
        }

        var rows = from shard in shards from row in Enumerable.Range(0, shard.Rows) select NumbersOf(shard, row);
        var counts = new NoisyCounts(ledger, [.. Enumerable.Range(0, shards.Count)], (_, own) => [own]);
        var moments = columns == 0 ? [] : PrivateScaling.Find(counts, columns, rows);
        static (Tensor, Tensor) ScalingOf(Moments[] columns) =>
            (
                torch.tensor(Array.ConvertAll(columns, column => column.Mean)),
                torch.tensor(Array.ConvertAll(columns, column => column.Squares > 0 ? column.Deviation() : 1))
            );
        _features = ScalingOf(_isSparse ? new Moments[width] : moments[..scaled]);
        _labels = withLabels ? ScalingOf(moments[scaled..]) : null;
        scope.Detach(Tensors);
        Shards = new(shards.Select(Applied));
    }

    public Partition Shards { get; }

    private Tensor[] Tensors =>
        [.. new[] { _features.Shift, _features.Scale, _labels?.Shift, _labels?.Scale, _whitening }.OfType<Tensor>()];

    public Dataset Applied(Dataset data)
    {
        using var scope = torch.NewDisposeScope();
        var labels = _labels is { } moments ? Scaled(data.Labels, moments).to(ScalarType.Float32) : data.Labels;
        if (_isSparse && data.Sparse is { } sparse)
            return new(
                sparse.Scaled(_features.Shift.Elements<double>().ToArray(), _features.Scale.Elements<double>().ToArray()),
                labels,
                data.Weights
            );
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
        var first = (_whitening is null ? layers[0].Weight : layers[0].Weight.mm(_whitening.t())) / _features.Scale;
        layers[0] = (first, layers[0].Bias - first.mv(_features.Shift));
        if (_labels is var (mean, deviation))
            layers[^1] = (layers[^1].Weight * deviation, layers[^1].Bias * deviation + mean);

        static float[] Floats(Tensor tensor) => tensor.to(ScalarType.Float32).contiguous().Elements<float>().ToArray();
        return layers.ConvertAll(layer => new DenseLayer(Floats(layer.Weight), Floats(layer.Bias)));
    }

    public void Dispose()
    {
        Shards.Dispose();
        Array.ForEach(Tensors, tensor => tensor.Dispose());
    }

    private static Tensor Scaled(Tensor values, (Tensor Shift, Tensor Scale) by) => (values - by.Shift) / by.Scale;

    private Tensor Whitened(Tensor rows) => _whitening is null ? rows : rows.mm(_whitening);

    // The inverse square root of the correlations. Directions within rounding of constant are left out.
    private Tensor Whitening(Partition shards, bool tamesTails)
    {
        using var scope = torch.NewDisposeScope();
        var products = torch.zeros([_features.Shift.numel(), _features.Shift.numel()], ScalarType.Float64);
        foreach (var shard in shards)
        {
            using var inner = torch.NewDisposeScope();
            var rows = Scaled(shard.Features, _features);
            products.add_(rows.t().mm(rows));
        }

        var (variances, directions) = torch.linalg.eigh(products / shards.Sum(shard => shard.Rows));
        var whitening = (directions * variances.rsqrt().masked_fill(variances.le(1e-9), 0)).mm(directions.t());

        // That has made rare flags large again.
        if (tamesTails)
            whitening /= DenseScaling(shards, shard => Scaled(shard.Features, _features).mm(whitening), tamesTails).Scale.clamp_min(1);
        return whitening.MoveToOuterDisposeScope();
    }

    private static (Tensor Shift, Tensor Scale) DenseScaling(Partition shards, Func<Dataset, Tensor> part, bool tamesTails)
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
        var scale = tamesTails ? deviation.maximum(Mean(values => (values - mean).pow(4)).sqrt() / deviation / Moments.Reach) : deviation;
        return (mean.MoveToOuterDisposeScope(), scale.masked_fill(deviation.le(mean.abs() * 1e-7), 1).MoveToOuterDisposeScope());
    }

    // A column that is mostly zero keeps its zeros, and its other values become about 2.
    private static (Tensor Shift, Tensor Scale) SparseScaling(Partition shards)
    {
        var filled = new Moments[shards[0].Width];
        foreach (var shard in shards)
        {
            var sparse = shard.Sparse ?? SparseRows.Of(shard.Features);
            for (int row = 0; row < sparse.Rows; row++)
            {
                var values = sparse.ValuesOf(row);
                foreach (var (i, column) in sparse.ColumnsOf(row).ToArray().Index())
                    filled[column] = filled[column].With(values[i]);
            }
        }

        double rows = shards.Sum(shard => (double)shard.Rows);
        (double Shift, double Scale) Of(Moments column)
        {
            if (column.Count == 0)
                return (0, 1);

            // A column that is mostly zeros is not shifted, so that it stays sparse.
            if (2 * column.Count < rows)
                return (0, double.Hypot(column.Mean, column.Scale()) / 2);
            var withZeros = column + new Moments(rows - column.Count, 0);
            bool isConstant = !(withZeros.Scale() > 1e-7 * Math.Abs(withZeros.Mean));
            return (withZeros.Mean, isConstant ? 1 : withZeros.Scale());
        }

        var scaling = Array.ConvertAll(filled, Of);
        return (
            torch.tensor(Array.ConvertAll(scaling, column => column.Shift)),
            torch.tensor(Array.ConvertAll(scaling, column => column.Scale))
        );
    }
}
