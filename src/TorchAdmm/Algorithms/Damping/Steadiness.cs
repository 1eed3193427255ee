using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Tells progress from swinging. For each of a matrix's directions it follows how well the latest movement agrees with the
/// movement before it: near 1 while the weights travel one way, and near 0 or below while they go to and fro.
/// </summary>
internal sealed class Steadiness<T>(int rows, int directions)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The weight of the past in the averages, and the power of the agreement that a direction keeps of its step.</summary>
    private const double Memory = 0.8;
    private const int Power = 12;

    private readonly T[] _earlier = new T[rows * directions];
    private readonly double[] _agreements = [.. Enumerable.Repeat(1.0, directions)];

    /// <summary>The movement of each row along each direction, to be filled in before <see cref="Update"/>.</summary>
    public T[] Latest { get; } = new T[rows * directions];

    /// <summary>Writes the least share of its step that each direction is to keep.</summary>
    [MethodImpl(Kernel.Hot)]
    public void Update(Span<double> kept)
    {
        Span<(double Product, double Latest, double Earlier)> sums = stackalloc (double, double, double)[directions];
        for (int start = 0; start < _earlier.Length; start += directions)
        {
            for (int k = 0; k < sums.Length; k++)
            {
                var now = double.CreateTruncating(Latest[start + k]);
                var before = double.CreateTruncating(_earlier[start + k]);
                sums[k].Product += now * before;
                sums[k].Latest += now * now;
                sums[k].Earlier += before * before;
            }
        }

        for (int k = 0; k < directions; k++)
        {
            var (product, latest, earlier) = sums[k];
            if (latest * earlier > 0)
                _agreements[k] = Memory * _agreements[k] + (1 - Memory) * product / Math.Sqrt(latest * earlier);
            kept[k] = 1;
            for (int factor = 0; factor < Power; factor++)
                kept[k] *= Math.Clamp(_agreements[k], 0, 1);
        }

        _earlier.AsSpan().Approach(Memory, Latest);
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_earlier.AsSpan());
        archive.Values(_agreements.AsSpan());
    }
}
