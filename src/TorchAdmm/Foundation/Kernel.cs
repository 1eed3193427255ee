using System.Runtime.CompilerServices;

namespace TorchAdmm;

internal static class Kernel
{
    /// <summary>Optimised from the first call. Vector code is so slow before it tiers up that a short run takes twice as long.</summary>
    public const MethodImplOptions Hot = MethodImplOptions.AggressiveOptimization;
}
