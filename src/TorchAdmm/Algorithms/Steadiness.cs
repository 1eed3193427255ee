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
    private static readonly double Memory = double.Parse(Environment.GetEnvironmentVariable("SM") ?? "0.8", null),
        Power = double.Parse(Environment.GetEnvironmentVariable("SP") ?? "4", null);

    private readonly T[] _earlier = new T[rows * directions];
    private readonly double[] _agreements = [.. Enumerable.Repeat(1.0, directions)];

    /// <summary>The movement of each row along each direction, to be filled in before <see cref="Update"/>.</summary>
    public T[] Latest { get; } = new T[rows * directions];

    /// <summary>Writes the least share of its step that each direction is to keep.</summary>
    [MethodImpl(Kernel.Hot)]
    public void Update(Span<double> kept)
    {
        for (int k = 0; k < directions; k++)
        {
            var (product, latest, earlier) = (0.0, 0.0, 0.0);
            for (int i = k; i < _earlier.Length; i += directions)
            {
                var (now, before) = (double.CreateTruncating(Latest[i]), double.CreateTruncating(_earlier[i]));
                (product, latest, earlier) = (product + now * before, latest + now * now, earlier + before * before);
            }

            if (latest * earlier > 0)
                _agreements[k] = Memory * _agreements[k] + (1 - Memory) * product / Math.Sqrt(latest * earlier);
            double steady = Math.Max(0, _agreements[k]);
            kept[k] = Math.Pow(steady, Power);
        }

        _earlier.AsSpan().Approach(Memory, Latest);
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_earlier.AsSpan());
        archive.Values(_agreements.AsSpan());
    }
}
