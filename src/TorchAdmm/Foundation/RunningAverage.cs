using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>u' = μ u + (1 − μ) g, for a weight μ of the past.</summary>
[method: MethodImpl(MethodImplOptions.AggressiveInlining)]
internal readonly struct RunningAverage<TLanes, T>(double memory)
    where TLanes : struct, ILanes<TLanes, T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly TLanes _keep = TLanes.All(T.CreateTruncating(memory));
    private readonly TLanes _take = TLanes.All(T.CreateTruncating(1 - memory));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public TLanes Next(TLanes u, TLanes g)
    {
        // The average for a dead unit would sink into the subnormal numbers, on which some processors are a hundred times slower.
        var tiny = TLanes.All(T.CreateTruncating(1e-20));
        return _keep * u + _take * g + tiny - tiny;
    }
}
