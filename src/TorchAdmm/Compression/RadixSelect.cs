using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Runtime.Intrinsics;
using System.Runtime.Intrinsics.X86;

namespace TorchAdmm;

/// <summary>Selection by histograms of the magnitudes' bits. It takes a few linear passes, whatever the input.</summary>
internal static class RadixSelect
{
    private const int MaxBucketBits = 11;
    private const int Group = 16;

    /// <summary>Keeps the k largest magnitudes in their order, and returns the smallest of them. Ties go to the earlier entry.</summary>
    [MethodImpl(Kernel.Hot)]
    public static T KeepLargest<T>(SparseEntries<T> entries, int k)
        where T : unmanaged
    {
        var indices = entries.Indices;
        var values = entries.Values;
        var (kth, ties) = FindKth<T>(values, k);
        int kept = 0;
        var groups = Groups<T>(values);
        for (int group = 0; group * Group < values.Length; group++)
        {
            int start = group * Group;
            if (group < groups.Length && !Vector512.EqualsAny(Magnitudes(groups[group]), Vector512.Create((uint)kth)))
            {
                var wins = Vector512.GreaterThan(Magnitudes(groups[group]), Vector512.Create((uint)kth));
                Avx512F.Compress(Vector512<int>.Zero, wins.AsInt32(), Vector512.Create<int>(indices[start..])).CopyTo(indices[kept..]);
                Avx512F.Compress(Vector512<uint>.Zero, wins, groups[group]).CopyTo(MemoryMarshal.Cast<T, uint>(values[kept..]));
                kept += BitOperations.PopCount(wins.ExtractMostSignificantBits());
                continue;
            }

            for (int i = start; i < Math.Min(start + Group, values.Length); i++)
            {
                // Written without a branch on the comparison, which is a coin toss here.
                ulong bits = VectorMath.MagnitudeBits(values[i]);
                indices[kept] = indices[i];
                values[kept] = values[i];
                kept += bits > kth ? 1 : 0;
                if (bits == kth && ties > 0)
                {
                    ties--;
                    kept++;
                }
            }
        }

        entries.Count = kept;
        return VectorMath.FromBits<T>(kth);
    }

    /// <summary>The k-th largest magnitude, and how many entries equal to it are among the k.</summary>
    [SkipLocalsInit]
    [MethodImpl(Kernel.Hot)]
    private static (ulong Bits, int Ties) FindKth<T>(ReadOnlySpan<T> values, int k)
        where T : unmanaged
    {
        var (low, high) = Extremes(values);
        if (k == 1)
            return (high, 1);

        int bucketBits = Math.Clamp(BitOperations.Log2((uint)values.Length), 4, MaxBucketBits);
        Span<int> counts = stackalloc int[1 << bucketBits];
        while (low < high)
        {
            ulong range = high - low;
            int shift = Math.Max(0, BitOperations.Log2(range) + 1 - bucketBits);
            counts.Clear();
            CountInBuckets(values, low, range, shift, counts);
            int bucket = (int)(range >> shift);
            for (; counts[bucket] < k; bucket--)
                k -= counts[bucket];
            low += (ulong)bucket << shift;
            high = Math.Min(high, low + (1UL << shift) - 1);
            if (counts[bucket] == 1)
                return (CountInBuckets(values, low, high - low, shift, counts), 1);
        }

        return (low, k);
    }

    [MethodImpl(Kernel.Hot)]
    private static (ulong Low, ulong High) Extremes<T>(ReadOnlySpan<T> values)
        where T : unmanaged
    {
        var groups = Groups(values);
        var lows = Vector512<uint>.AllBitsSet;
        var highs = Vector512<uint>.Zero;
        foreach (var group in groups)
        {
            lows = Vector512.Min(lows, Magnitudes(group));
            highs = Vector512.Max(highs, Magnitudes(group));
        }

        var low = ulong.MaxValue;
        var high = 0UL;
        for (int lane = 0; lane < Group && !groups.IsEmpty; lane++)
        {
            low = Math.Min(low, lows[lane]);
            high = Math.Max(high, highs[lane]);
        }

        foreach (var value in values[(groups.Length * Group)..])
        {
            low = Math.Min(low, VectorMath.MagnitudeBits(value));
            high = Math.Max(high, VectorMath.MagnitudeBits(value));
        }

        return (low, high);
    }

    /// <summary>Counts the magnitudes that lie within a range, and returns the last of them.</summary>
    [MethodImpl(Kernel.Hot)]
    private static ulong CountInBuckets<T>(ReadOnlySpan<T> values, ulong low, ulong range, int shift, Span<int> counts)
        where T : unmanaged
    {
        var groups = Groups(values);
        ulong last = 0;
        for (int group = 0; group * Group < values.Length; group++)
        {
            // After the first pass, few groups hold any.
            if (
                group < groups.Length
                && Vector512.GreaterThanAll(Magnitudes(groups[group]) - Vector512.Create((uint)low), Vector512.Create((uint)range))
            )
                continue;
            foreach (var value in values.Slice(group * Group, Math.Min(Group, values.Length - group * Group)))
            {
                ulong above = VectorMath.MagnitudeBits(value) - low;
                if (above > range)
                    continue;
                counts[(int)(above >> shift)]++;
                last = above;
            }
        }

        return low + last;
    }

    /// <summary>The leading values in whole registers, or none where those do not serve.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static ReadOnlySpan<Vector512<uint>> Groups<T>(ReadOnlySpan<T> values)
        where T : unmanaged =>
        typeof(T) == typeof(float) && Simd.Enabled && Avx512F.IsSupported ? MemoryMarshal.Cast<T, Vector512<uint>>(values) : [];

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static Vector512<uint> Magnitudes(Vector512<uint> floats) => floats & Vector512.Create((uint)int.MaxValue);
}
