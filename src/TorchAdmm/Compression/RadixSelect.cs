using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Selection by histograms of the magnitudes' bits. It takes a few linear passes, whatever the input.</summary>
internal static class RadixSelect
{
    private const int MaxBucketBits = 11;

    /// <summary>Keeps the k largest magnitudes in their order, and returns the smallest of them. Ties go to the earlier entry.</summary>
    [MethodImpl(Kernel.Hot)]
    public static T KeepLargest<T>(SparseEntries<T> entries, int k)
        where T : unmanaged
    {
        var indices = entries.Indices;
        var values = entries.Values;
        var (kth, ties) = FindKth<T>(values, k);
        int kept = 0;
        for (int i = 0; i < values.Length; i++)
        {
            // Written without a branch on the comparison, which is a coin toss here.
            ulong bits = VectorMath.MagnitudeBits(values[i]);
            indices[kept] = indices[i];
            values[kept] = values[i];
            kept += bits > kth ? 1 : 0;
            if (bits == kth && ties-- > 0)
                kept++;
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
        ulong low = ulong.MaxValue,
            high = 0;
        foreach (var value in values)
        {
            ulong bits = VectorMath.MagnitudeBits(value);
            (low, high) = (Math.Min(low, bits), Math.Max(high, bits));
        }

        if (k == 1)
            return (high, 1);

        int bucketBits = Math.Clamp(BitOperations.Log2((uint)values.Length), 4, MaxBucketBits);
        Span<int> counts = stackalloc int[1 << bucketBits];
        while (low < high)
        {
            ulong range = high - low;
            int shift = Math.Max(0, BitOperations.Log2(range) + 1 - bucketBits);
            counts.Clear();
            foreach (var value in values)
            {
                ulong above = VectorMath.MagnitudeBits(value) - low;
                if (above <= range)
                    counts[(int)(above >> shift)]++;
            }

            int bucket = (int)(range >> shift);
            for (; counts[bucket] < k; bucket--)
                k -= counts[bucket];
            low += (ulong)bucket << shift;
            high = Math.Min(high, low + (1UL << shift) - 1);
            if (counts[bucket] == 1)
                return (OnlyOneBetween(values, low, high), 1);
        }

        return (low, k);
    }

    [MethodImpl(Kernel.Hot)]
    private static ulong OnlyOneBetween<T>(ReadOnlySpan<T> values, ulong low, ulong high)
        where T : unmanaged
    {
        int i = 0;
        while (VectorMath.MagnitudeBits(values[i]) - low > high - low)
            i++;
        return VectorMath.MagnitudeBits(values[i]);
    }
}
