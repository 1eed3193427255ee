using static System.FormattableString;

namespace TorchAdmm;

internal static class ByteSize
{
    /// <summary>The memory that this process may use, within its container's limit.</summary>
    public static long Available => GC.GetGCMemoryInfo().TotalAvailableMemoryBytes;

    public static string Format(double bytes) =>
        bytes switch
        {
            < 1e3 => Invariant($"{bytes:0} B"),
            < 1e6 => Invariant($"{bytes / 1e3:0.0} kB"),
            < 1e9 => Invariant($"{bytes / 1e6:0.0} MB"),
            _ => Invariant($"{bytes / 1e9:0.0} GB"),
        };
}
