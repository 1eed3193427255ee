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
internal sealed class Damper<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The weight of the past in the running average, and the shortest share of a step that any direction keeps.</summary>
    private const double Memory = 0.95,
        Floor = 0.02;

    /// <summary>The directions drift slowly, so they are updated only once in this many rounds.</summary>
    private const int Interval = 4;

    private readonly int _columns;
    private readonly T[] _directions,
        _products;
    private readonly double[] _energies;
    private readonly T[] _undone;

    public Damper(int columns, int count, RandomStream random)
    {
        _columns = columns;
        (_energies, _undone, _products) = (new double[count], new T[count], new T[count * columns]);
        _directions = [.. _products.Select(_ => T.CreateTruncating(random.NextBetween(-1, 1)))];
        for (int k = 0; k < count; k++)
            Orthonormalise(k);
    }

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

    /// <summary>One step of power iteration, once every row has been seen.</summary>
    public void Learn(int round)
    {
        if (round % Interval != 0)
            return;

        // A little of each old direction keeps it defined while the gradients span fewer than are tracked.
        double anchor = 1e-4 * (1 - Memory) * Math.Max(1e-25, double.CreateTruncating(Largest(_products)));
        for (int k = 0; k < _energies.Length; k++)
        {
            double kept = Memory * _energies[k] + anchor,
                total = kept + anchor * 1e4;
            Direction(k).Blend(T.CreateTruncating(kept / total), T.CreateTruncating((1 - Memory) / total), Product(k));
            _energies[k] = total * Orthonormalise(k);
        }

        // Each direction's step shrinks by how much it stands out from the weakest, so an even spectrum is left alone.
        Array.Clear(_products);
        double least = _energies.Min();
        for (int k = 0; k < _energies.Length; k++)
            _undone[k] = T.CreateTruncating(1 - Math.Max(Floor, least / _energies[k]));
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_directions.AsSpan());
        archive.Values(_energies.AsSpan());
        archive.Values(_undone.AsSpan());
    }

    [MethodImpl(Kernel.Hot)]
    private static T Largest(T[] values)
    {
        T largest = T.Zero;
        foreach (T value in values)
            largest = T.MaxNative(largest, T.Abs(value));
        return largest;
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
