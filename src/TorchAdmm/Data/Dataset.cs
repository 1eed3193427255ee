namespace TorchAdmm;

/// <summary>Rows of features and labels. It holds its own references to the tensors, outside any dispose scope.</summary>
public sealed class Dataset : IDisposable
{
    /// <summary>Shares the tensors' memory. You may dispose yours afterwards.</summary>
    /// <param name="features">One row in each place of the first dimension.</param>
    /// <param name="labels">As many rows: class numbers from 0 in an integer type, or values to predict.</param>
    /// <param name="weights">One number a row, at least 0, for how much it counts. Optional.</param>
    public Dataset(Tensor features, Tensor labels, Tensor? weights = null)
    {
        ArgumentNullException.ThrowIfNull(features);
        ArgumentNullException.ThrowIfNull(labels);
        long rows = features.dim() == 0 ? 0 : features.size(0);
        Require.Between(rows, 1, Array.MaxLength, "The number of rows");
        if (labels.dim() == 0 || labels.size(0) != rows)
            throw new ArgumentException(
                $"There are {rows} rows of features, but the labels' shape is [{string.Join(',', labels.shape)}]. Give one label a row."
            );
        using (torch.NewDisposeScope())
        {
            if (
                weights is not null
                && !(weights.shape.SequenceEqual([rows]) && weights.isfinite().logical_and(weights.ge(0)).all().item<bool>())
            )
                throw new ArgumentException($"The weights must be {rows} finite numbers of at least 0, one a row.");
        }

        Rows = (int)rows;
        All = new Batch(features, labels) { Weights = weights }.Map(tensor => tensor.detach().DetachFromDisposeScope());
    }

    /// <summary>The number of rows, at least 1.</summary>
    public int Rows { get; }

    /// <summary>Every row's features.</summary>
    public Tensor Features => All.Features;

    /// <summary>Every row's label.</summary>
    public Tensor Labels => All.Labels;

    /// <summary>Every row's weight, or null if all count the same.</summary>
    public Tensor? Weights => All.Weights;

    internal Batch All { get; }

    /// <summary>A copy of the given rows, in the given order.</summary>
    public Dataset Subset(IEnumerable<int> rows)
    {
        long[] picked = [.. rows.Select(row => (long)row)];
        Require.That(Array.TrueForAll(picked, row => row >= 0 && row < Rows), nameof(rows), $"from 0 to {Rows - 1}", "outside that");
        using var scope = torch.NewDisposeScope();
        return From(Select(picked));
    }

    /// <summary>Sets a random share of the rows aside, in (0, 1). Both parts keep their order and have at least one row.</summary>
    public (Dataset Train, Dataset Test) Holdout(double share, int seed = 0)
    {
        var (train, test) = HoldoutRows(Rows, share, seed);
        return (Subset(train), Subset(test));
    }

    /// <summary>
    /// Minibatches cut from one shuffle of the rows after another. Each batch's tensors are disposed when the next is fetched.
    /// </summary>
    /// <param name="size">Rows a batch, at least 1. A data set no larger than that comes whole and unshuffled.</param>
    /// <param name="rounds">How many batches, all of full size. By default one pass over the rows, whose last batch may be short.</param>
    /// <param name="seed">Decides the shuffles. Change it for each pass if you loop over passes yourself.</param>
    /// <param name="start">How many of the batches to skip, such as the optimizer's round after restoring a checkpoint.</param>
    public IEnumerable<Batch> Batches(int size, int? rounds = null, int seed = 0, int start = 0)
    {
        Require.AtLeast(size, 1);
        Require.AtLeast(rounds, 0);
        Require.AtLeast(start, 0);
        return Enumerate();

        IEnumerable<Batch> Enumerate()
        {
            var sampler = new RowSampler(Rows, size, seed);
            for (int round = start; round < (rounds ?? (Rows - 1) / size + 1); round++)
            {
                int count = rounds is null ? Math.Min(size, Rows - round * size) : sampler.Size;
                var batch = (sampler.IsWhole ? All.Map(tensor => tensor.alias()) : Select(sampler.RowsOf(round)[..count])).Map(tensor =>
                    tensor.DetachFromDisposeScope()
                );
                try
                {
                    yield return batch;
                }
                finally
                {
                    batch.Dispose();
                }
            }
        }
    }

    /// <summary>Releases this data set's references to the tensors.</summary>
    public void Dispose() => All.Dispose();

    internal static Dataset From(Batch batch) => new(batch.Features, batch.Labels, batch.Weights);

    internal static (int[] Train, int[] Test) HoldoutRows(int rows, double share, int seed)
    {
        Require.That(share is > 0 and < 1, "Holdout", "in (0, 1)", share);
        if (rows < 2)
            throw new ArgumentException("One row cannot be split for a holdout. Give more rows, or no holdout.");
        int[] order = RandomStream.For(seed, Purpose.Holdout).Permutation(rows);
        int held = Math.Clamp((int)Math.Round(rows * share), 1, rows - 1);
        Array.Sort(order, 0, held);
        Array.Sort(order, held, rows - held);
        return (order[held..], order[..held]);
    }

    internal Batch Select(long[] rows)
    {
        using var index = torch.tensor(rows, device: Features.device);
        return All.Map(tensor => tensor.index_select(0, index));
    }

    /// <summary>Views of consecutive rows, in the caller's scope.</summary>
    internal Batch Slice(int start, int count) => All.Map(tensor => tensor.narrow(0, start, count));

    /// <summary>The same rows with floating-point features in the given type.</summary>
    internal Dataset As(ScalarType type)
    {
        using var scope = torch.NewDisposeScope();
        return From(All with { Features = Features.is_floating_point() && Features.dtype != type ? Features.to(type) : Features });
    }

    /// <summary>One number a row: its label, or the place of the largest where a label is a vector.</summary>
    internal double[] LabelValues()
    {
        using var scope = torch.NewDisposeScope();
        double[] values = new double[Rows];
        (Labels.numel() == Rows ? Labels : Labels.reshape(Rows, -1).argmax(1)).Read(0, values);
        return values;
    }
}
