using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Shortens one weight matrix's step along the few input directions in which its gradient is largest.
/// <para>
/// A neighbour's gradient arrives some rounds late, and late feedback oscillates wherever the loss is sharply curved. In a network
/// that is along a handful of directions, such as the mean input, and they would hold the learning rate down for all the others.
/// They are the top eigenvectors v of the running average of SᵀS, for the step's direction S, and are found by power iteration.
/// Only the step changes, so the points at which a rule comes to rest stay the same, and nothing more is sent.
/// </para>
/// </summary>
internal sealed unsafe class Damper<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The weight of the past in the running average, and the shortest share of a step that any direction keeps.</summary>
    private const double Memory = 0.95,
        Floor = 0.02;

    /// <summary>The directions drift slowly, so they are updated only once in this many rounds.</summary>
    public const int Interval = 4;

    /// <summary>So many rows stay in the cache between their two products.</summary>
    public const int RowsAtOnce = 16;

    private readonly int _columns;
    private readonly T[] _directions;
    private readonly T[] _products;
    private readonly double[] _energies;
    private readonly T[] _undone;
    private bool _isTransposed;

    public Damper(int columns, int count, RandomStream random)
    {
        _columns = columns;
        _energies = new double[count];
        _undone = new T[count];
        _products = new T[count * columns];
        _directions = [.. _products.Select(_ => T.CreateTruncating(random.NextBetween(-1, 1)))];
        for (int k = 0; k < count; k++)
            Orthonormalise(k);
    }

    /// <summary>One for each of a model's weight matrices, or null where there would be no two directions to compare.</summary>
    public static Damper<T>?[] ForEach(RuleSetup setup, Func<MatrixShape, int> directionsOf) =>
        [
            .. setup.Layout.Matrices.Select(
                (matrix, index) =>
                    directionsOf(matrix) is var count and > 1
                        ? new Damper<T>(matrix.Columns, count, RandomStream.For(setup.Options.Seed, Purpose.Damping, index))
                        : null
            ),
        ];

    /// <summary>The directions as columns.</summary>
    private AlignedVector<T> Transposed => field ??= new(_directions.Length);

    /// <summary>Minus the share of each direction that is undone, repeated for each of the rows that are taken at once.</summary>
    private T[] TakenBack => field ??= new T[RowsAtOnce * _undone.Length];

    /// <summary>Takes back part of the step x −= lr · s that one row has just made.</summary>
    [MethodImpl(Kernel.Hot)]
    public void Correct(ReadOnlySpan<T> s, Span<T> x, T learningRate, int round)
    {
        for (int k = 0; k < _energies.Length; k++)
        {
            T along = VectorMath.Dot(s, Direction(k));
            x.AddScaled(learningRate * _undone[k] * along, Direction(k));
            if (round % Interval == 0)
                Product(k).AddScaled(along, s);
        }
    }

    /// <summary>Shortens a step of the whole matrix, in place.</summary>
    public void Shorten(Span<T> step) => MultiplyRows(step, observed: []);

    /// <summary>Shows <see cref="Learn"/> a whole matrix, whose largest directions are the ones to be damped.</summary>
    /// <param name="matrix">Its rows.</param>
    /// <param name="along">Receives each row's part along each direction.</param>
    public void Observe(Span<T> matrix, Span<T> along) => MultiplyRows(matrix, along);

    /// <summary>One step of power iteration, once every row has been seen.</summary>
    /// <param name="round">It acts only in every <see cref="Interval"/>-th.</param>
    /// <param name="leastKept">If given, the least share of its step that each direction keeps.</param>
    public void Learn(int round, ReadOnlySpan<double> leastKept = default)
    {
        if (round % Interval != 0)
            return;

        // A little of each old direction keeps it defined while the gradients span fewer than are tracked.
        double anchor = 1e-4 * (1 - Memory) * Math.Max(1e-25, double.CreateTruncating(VectorMath.LargestMagnitude<T>(_products)));
        for (int k = 0; k < _energies.Length; k++)
        {
            double kept = Memory * _energies[k] + anchor;
            double total = kept + anchor * 1e4;
            Direction(k).Blend(T.CreateTruncating(kept / total), T.CreateTruncating((1 - Memory) / total), Product(k));
            _energies[k] = total * Orthonormalise(k);
        }

        // Each direction's step shrinks by how much it stands out from the weakest, so an even spectrum is left alone.
        Array.Clear(_products);
        _isTransposed = false;
        double least = _energies.Min();
        for (int k = 0; k < _energies.Length; k++)
            _undone[k] = T.CreateTruncating(1 - Math.Max(Math.Max(Floor, leastKept.IsEmpty ? 0 : leastKept[k]), least / _energies[k]));
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_directions.AsSpan());
        archive.Values(_energies.AsSpan());
        archive.Values(_undone.AsSpan());
        _isTransposed = false;
    }

    [MethodImpl(Kernel.Hot)]
    private void MultiplyRows(Span<T> matrix, Span<T> observed)
    {
        int count = _energies.Length;
        for (int k = 0; k < count && !_isTransposed; k++)
        {
            T* to = Transposed.Pointer + k;
            foreach (T entry in Direction(k))
            {
                *to = entry;
                to += count;
            }

            for (int row = 0; row < RowsAtOnce; row++)
                TakenBack[row * count + k] = -_undone[k];
        }

        _isTransposed = true;
        T* along = stackalloc T[RowsAtOnce * count];
        fixed (
            T* first = matrix,
                directions = _directions,
                products = _products
        )
        {
            for (int start = 0; start < matrix.Length; start += RowsAtOnce * _columns)
            {
                int rows = Math.Min(RowsAtOnce, (matrix.Length - start) / _columns);
                new Span<T>(along, rows * count).Clear();
                MatrixMath.AddProduct(along, new(first + start, _columns, 1), Transposed.Pointer, rows, _columns, count);
                if (!observed.IsEmpty)
                {
                    new Span<T>(along, rows * count).CopyTo(observed[(start / _columns * count)..]);
                    MatrixMath.AddProduct(products, new(along, 1, count), first + start, count, rows, _columns);
                    continue;
                }

                var parts = new Span<T>(along, rows * count);
                System.Numerics.Tensors.TensorPrimitives.Multiply<T>(parts, TakenBack.AsSpan(0, parts.Length), parts);
                MatrixMath.AddProduct(first + start, new(along, count, 1), directions, rows, count, _columns);
            }
        }
    }

    private Span<T> Direction(int k) => _directions.AsSpan(k * _columns, _columns);

    private Span<T> Product(int k) => _products.AsSpan(k * _columns, _columns);

    /// <summary>Returns the length that the direction had once it was orthogonal to the earlier ones.</summary>
    private double Orthonormalise(int k)
    {
        var direction = Direction(k);
        for (int earlier = 0; earlier < k; earlier++)
            direction.AddScaled(-VectorMath.Dot<T>(direction, Direction(earlier)), Direction(earlier));
        T length = T.Max(T.Sqrt(VectorMath.Dot<T>(direction, direction)), T.CreateTruncating(1e-18));
        direction.Blend(T.One / length, T.Zero, direction);
        return double.CreateTruncating(length);
    }
}
