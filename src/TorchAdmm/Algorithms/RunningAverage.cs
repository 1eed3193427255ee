using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>u' = μ u + (1 − μ) (g + λ x), for momentum μ and weight decay λ.</summary>
[method: MethodImpl(MethodImplOptions.AggressiveInlining)]
internal readonly struct RunningAverage<TLanes, T>(in Segment segment)
    where TLanes : struct, ILanes<TLanes, T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly TLanes _keep = TLanes.All(T.CreateTruncating(segment.Momentum));
    private readonly TLanes _take = TLanes.All(T.CreateTruncating(1 - segment.Momentum));
    private readonly TLanes _decay = TLanes.All(T.CreateTruncating(segment.WeightDecay));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public TLanes Next(TLanes u, TLanes g, TLanes x)
    {
        // The average for a dead unit would sink into the subnormal numbers, on which some processors are a hundred times slower.
        var tiny = TLanes.All(T.CreateTruncating(1e-20));
        return _keep * u + _take * (g + _decay * x) + tiny - tiny;
    }
}
