using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>A sweep crosses a small page of some vector every few hundred nanoseconds, and each crossing stalls the prefetcher.</summary>
internal static unsafe partial class HugePages
{
    private const long Size = 2 << 20;
    private const int UseHugePages = 14;

    /// <summary>Asks Linux to back untouched memory with huge pages. It is only a hint, so failure does not matter.</summary>
    public static void Advise(void* start, long bytes)
    {
        long first = ((long)start + Size - 1) & -Size;
        long end = ((long)start + bytes) & -Size;
        if (OperatingSystem.IsLinux() && end > first)
            _ = madvise((nint)first, (nuint)(end - first), UseHugePages);
    }

    [LibraryImport("libc")]
    private static partial int madvise(nint address, nuint length, int advice);
}
