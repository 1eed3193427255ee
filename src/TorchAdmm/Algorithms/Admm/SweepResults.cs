using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Works out s and the residuals again, to the bit, from what a sweep has left behind. Keeping them would take more memory.</summary>
/// <param name="rho">ρ.</param>
/// <param name="momentum">u.</param>
/// <param name="estimate">y.</param>
/// <param name="links">The links.</param>
internal sealed unsafe class SweepResults<T, TState>(
    T rho,
    AlignedVector<T> momentum,
    AlignedVector<T> estimate,
    AdmmLinks<T, TState> links
)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    /// <summary>Whether s now stands in the place of y.</summary>
    public bool HoldsGradient { get; set; }

    /// <summary>Once y has done its work. With many links this is cheaper than adding s up for each.</summary>
    public void KeepGradientInPlaceOfEstimate()
    {
        ReadTrackedGradient(0, estimate);
        HoldsGradient = true;
    }

    /// <summary>Part of s.</summary>
    [MethodImpl(Kernel.Hot)]
    public void ReadTrackedGradient(int start, Span<T> s)
    {
        fixed (T* first = s)
        {
            int wide = Simd.Leading(s.Length, Wide<T>.Count);
            for (int i = 0; i < wide; i += Wide<T>.Count)
                TrackedGradient<Wide<T>>(start + i).Store(first + i);
            for (int i = wide; i < s.Length; i++)
                TrackedGradient<Narrow<T>>(start + i).Store(first + i);
        }
    }

    /// <summary>Part of the residual of one of the <see cref="AdmmLinks{T, TState}.OpenHalves"/>.</summary>
    public void ReadResidual(int half, int start, int count, T* residuals)
    {
        int wide = Simd.Leading(count, Wide<T>.Count);
        ReadResidual<Wide<T>>(half, start, start + wide, residuals);
        ReadResidual<Narrow<T>>(half, start + wide, start + count, residuals + wide);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private TLanes TrackedGradient<TLanes>(nint i)
        where TLanes : struct, ILanes<TLanes, T>
    {
        var sum = TLanes.Load(momentum.Pointer + i);
        foreach (ref readonly var link in links.Open.AsSpan())
            sum += TLanes.LoadState(link.Zs + i);
        return sum * TLanes.All(links.Share);
    }

    [MethodImpl(Kernel.Hot)]
    private void ReadResidual<TLanes>(int half, int from, int to, T* residuals)
        where TLanes : struct, ILanes<TLanes, T>
    {
        var ofRho = TLanes.All(rho);
        bool addsUpGradient = half % 2 == 1 && !HoldsGradient;
        T* kept = estimate.Pointer;
        TState* z = links.OpenHalves[half].Z.Pointer;
        TState* m = links.OpenHalves[half].M.Pointer;
        for (nint i = from; i < to; i += TLanes.Count, residuals += TLanes.Count)
        {
            var yOrS = addsUpGradient ? TrackedGradient<TLanes>(i) : TLanes.Load(kept + i);
            CompressedAdmmTracking<T, TState>.Residual(ofRho, yOrS, z + i, m + i).Store(residuals);
        }
    }
}
