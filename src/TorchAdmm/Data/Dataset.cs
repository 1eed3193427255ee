using System.IO.Hashing;

namespace TorchAdmm;

/// <summary>Rows of features and labels. It holds its own references to the tensors, outside any dispose scope.</summary>
public sealed class Dataset : IDisposable
{
    private readonly Lock _gate = new();
    private Tensor? _features;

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
            bool AreValid(Tensor given) =>
                given.shape.SequenceEqual([rows]) && given.isfinite().logical_and(given.ge(0)).all().item<bool>();
            if (weights is not null && !AreValid(weights))
                throw new ArgumentException($"The weights must be {rows} finite numbers of at least 0, one a row.");
        }

        Rows = (int)rows;
        _features = Own(features);
        Labels = Own(labels);
        Weights = weights is null ? null : Own(weights);
    }

    internal Dataset(SparseRows features, Tensor labels, Tensor? weights = null)
    {
        Rows = features.Rows;
        Sparse = features;
        Labels = Own(labels);
        Weights = weights is null ? null : Own(weights);
    }

    /// <summary>The number of rows, at least 1.</summary>
    public int Rows { get; }

    /// <summary>Every row's features. Sparse ones from an <c>IDataView</c> get their zeros when this is first read, and keep them.</summary>
    public Tensor Features
    {
        get
        {
            lock (_gate)
            {
                _features ??= Sparse!.ToDense(Range(0, Rows)).DetachFromDisposeScope();
                Sparse = null;
                return _features;
            }
        }
    }

    /// <summary>Every row's label.</summary>
    public Tensor Labels { get; }

    /// <summary>Every row's weight, or null if all count the same.</summary>
    public Tensor? Weights { get; }

    /// <summary>The features while they are sparse. Look here before reading <see cref="Features"/>.</summary>
    internal SparseRows? Sparse { get; private set; }

    /// <summary>The numbers in a row of features.</summary>
    internal long Width => Sparse?.Width ?? Features.numel() / Rows;

    internal Batch All => new(Features, Labels) { Weights = Weights };

    /// <summary>A copy of the given rows, in the given order.</summary>
    public Dataset Subset(IEnumerable<int> rows)
    {
        long[] picked = [.. rows.Select(row => (long)row)];
        Require.That(Array.TrueForAll(picked, row => row >= 0 && row < Rows), nameof(rows), $"from 0 to {Rows - 1}", "outside that");
        using var scope = torch.NewDisposeScope();
        if (Sparse is not { } sparse)
            return From(Select(picked));
        Require.AtLeast(picked.Length, 1, "The number of rows");
        var index = torch.tensor(picked);
        return new(sparse.Subset(picked), Labels.index_select(0, index), Weights?.index_select(0, index));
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
                var batch = (sampler.IsWhole ? Slice(0, Rows) : Select(sampler.RowsOf(round)[..count])).Map(tensor =>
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
    public void Dispose() => Array.ForEach([_features, Labels, Weights], tensor => tensor?.Dispose());

    internal static Dataset From(Batch batch) => new(batch.Features, batch.Labels, batch.Weights);

    /// <summary>How many of so many rows a holdout takes.</summary>
    internal static int HeldOf(int rows, double share)
    {
        Require.That(share is > 0 and < 1, "Holdout", "in (0, 1)", share);
        return rows < 2
            ? throw new ArgumentException("One row cannot be split for a holdout. Give more rows, or no holdout.")
            : Math.Clamp((int)Math.Round(rows * share), 1, rows - 1);
    }

    internal static (int[] Train, int[] Test) HoldoutRows(int rows, double share, int seed)
    {
        int held = HeldOf(rows, share);
        int[] order = RandomStream.For(seed, Purpose.Holdout).Permutation(rows);
        Array.Sort(order, 0, held);
        Array.Sort(order, held, rows - held);
        return (order[held..], order[..held]);
    }

    /// <summary>Up to so many rows at even distances, which stand for all of them even if they are sorted.</summary>
    internal IEnumerable<int> Spread(int count)
    {
        int taken = Math.Min(count, Rows);
        return Enumerable.Range(0, taken).Select(i => (int)((long)i * Rows / taken));
    }

    /// <summary>The given rows, in the caller's scope. Sparse features get their zeros unless the reader takes them as they are.</summary>
    internal Batch Select(long[] rows, bool takesSparse = false)
    {
        var sparse = Sparse;
        using var index = torch.tensor(rows, device: Labels.device);
        return sparse is null
            ? All.Map(tensor => tensor.index_select(0, index))
            : new(takesSparse ? sparse.ToSparse(rows) : sparse.ToDense(rows), Labels.index_select(0, index))
            {
                Weights = Weights?.index_select(0, index),
            };
    }

    /// <summary>As <see cref="Select"/> for consecutive rows, but dense ones are not copied.</summary>
    internal Batch Slice(int start, int count, bool takesSparse = false) =>
        Sparse is null ? All.Map(tensor => tensor.narrow(0, start, count)) : Select(Range(start, count), takesSparse);

    /// <summary>The same rows, with any dense floating-point features in the given type.</summary>
    internal Dataset As(ScalarType type)
    {
        using var scope = torch.NewDisposeScope();
        return Sparse is { } sparse
            ? new(sparse, Labels, Weights)
            : From(All with { Features = Features.is_floating_point() && Features.dtype != type ? Features.to(type) : Features });
    }

    /// <summary>Adds the rows to the hash by which a checkpoint knows them.</summary>
    internal void AddTo(XxHash3 hash)
    {
        // Checkpoints of version 1 knew up to so many numbers, and with their zeros.
        const double HashedDense = 5e8;
        if (Sparse is { } sparse && (double)Rows * Width > HashedDense)
        {
            sparse.AddTo(hash);
        }
        else
        {
            for (int start = 0, size = (int)Math.Max(1, (1 << 22) / Math.Max(1, Width)); start < Rows; start += size)
            {
                using var scope = torch.NewDisposeScope();
                Slice(start, Math.Min(size, Rows - start)).Features.AddTo(hash);
            }
        }

        Labels.AddTo(hash);
        Weights?.AddTo(hash);
    }

    /// <summary>One number a row: its label, or the place of the largest where a label is a vector.</summary>
    internal double[] LabelValues()
    {
        using var scope = torch.NewDisposeScope();
        double[] values = new double[Rows];
        (Labels.numel() == Rows ? Labels : Labels.reshape(Rows, -1).argmax(1)).Read(0, values);
        return values;
    }

    private static Tensor Own(Tensor tensor) => tensor.detach().DetachFromDisposeScope();

    private static long[] Range(long start, int count) => [.. Enumerable.Sequence(start, start + count - 1, 1)];
}
