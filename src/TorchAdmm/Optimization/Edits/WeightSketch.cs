using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// A few sums of one parameter's entries with random signs. Two sketches are about as far apart as the weights that they were made from,
/// so a change can be measured without keeping a copy.
/// </summary>
internal sealed class WeightSketch(BoundParameter bound) : IDisposable
{
    public const int Sums = 32;

    /// <summary>So many rows are added up in the weights' own type, before their rounding could matter.</summary>
    private const int RowsAtOnce = 256;

    private Tensor? _signs;

    /// <summary>For a parameter that is a plain array in the host's memory.</summary>
    public unsafe void AddTo(Span<double> sums)
    {
        if (bound.WorkingType == ScalarType.Float64)
            Add((double*)bound.Parameter.Address(), bound.Length, sums);
        else
            Add((float*)bound.Parameter.Address(), bound.Length, sums);
    }

    /// <summary>For any other. The caller disposes the result.</summary>
    public Tensor OnDevice()
    {
        using var scope = torch.NewDisposeScope();
        var weights = bound.Parameter.detach().reshape(-1).to(bound.WorkingType);
        int rows = (bound.Length + Sums - 1) / Sums;
        _signs ??= torch
            .tensor(Enumerable.Range(0, rows).Select(Sign).ToArray())
            .to(bound.WorkingType, weights.device)
            .DetachFromDisposeScope();
        var padded = torch.nn.functional.pad(weights, [0, rows * Sums - bound.Length]);
        var sums = _signs.matmul(padded.view(rows, Sums));
        return sums.DetachFromDisposeScope();
    }

    public void Dispose() => _signs?.Dispose();

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static float Sign(int row) =>
        ((ulong)row * (ulong)row * 0x9E3779B97F4A7C15 + (ulong)row * 0xD1B54A32D192ED03) >> 63 == 0 ? 1 : -1;

    [MethodImpl(Kernel.Hot)]
    private static unsafe void Add<T>(T* weights, int length, Span<double> sums)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        T* partial = stackalloc T[Sums];
        int rows = length / Sums;
        for (int first = 0; first < rows; first += RowsAtOnce)
        {
            new Span<T>(partial, Sums).Clear();
            for (int row = first; row < Math.Min(rows, first + RowsAtOnce); row++)
            {
                T sign = T.CreateTruncating(Sign(row));
                Simd.Prefetch(weights + (nint)row * Sums + 1024);
                Simd.Prefetch(weights + (nint)row * Sums + 1024 + Sums / 2);
                for (int i = 0; i < Sums; i += Vector<T>.Count)
                    (Vector.Load(partial + i) + Vector.Load(weights + (nint)row * Sums + i) * sign).Store(partial + i);
            }

            for (int i = 0; i < Sums; i++)
                sums[i] += double.CreateTruncating(partial[i]);
        }

        for (int i = rows * Sums; i < length; i++)
            sums[i % Sums] += Sign(rows) * double.CreateTruncating(weights[i]);
    }
}
