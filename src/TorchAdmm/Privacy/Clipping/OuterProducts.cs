using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.Intrinsics;

namespace TorchAdmm;

/// <summary>
/// Sums of outer products of floats in host memory: result[i, j] = Σ_k left[k, i] · weight[k] · right[k, j]. libtorch's product needs plain
/// matrices, so it would first copy out a convolution's patches and multiply in the rows' weights. This does both as it reads.
/// </summary>
internal static unsafe class OuterProducts
{
    /// <summary>A tile of six by two vectors leaves room in the sixteen registers of AVX2.</summary>
    private const int TileHeight = 6;

    /// <summary>So many terms of the right factor are packed at once, which stays in the first cache.</summary>
    private const int Depth = 128;

    private interface IFloats<TSelf>
        where TSelf : struct, IFloats<TSelf>
    {
        static abstract int Count { get; }

        static abstract TSelf All(float value);

        static abstract TSelf MultiplyAdd(TSelf left, TSelf right, TSelf sum);
    }

    /// <summary>It runs on one thread, so libtorch's own product is the better where that has many.</summary>
    public static bool Suit(Tensor left, Tensor right) =>
        Vector.IsHardwareAccelerated
        && torch.get_num_threads() <= 2
        && left is { dtype: ScalarType.Float32, device_type: DeviceType.CPU }
        && right is { dtype: ScalarType.Float32, device_type: DeviceType.CPU };

    /// <param name="left">The left factor.</param>
    /// <param name="right">The right factor.</param>
    /// <param name="weights">One for each term, or none for weights of 1.</param>
    /// <param name="result">Is overwritten, row by row.</param>
    public static void Sum(Scattered left, Strided right, ReadOnlySpan<float> weights, float* result)
    {
        if (Vector512.IsHardwareAccelerated && right.Width > Vector512<float>.Count)
            Sum<Wide>(left, right, weights, result);
        else
            Sum<Usual>(left, right, weights, result);
    }

    [MethodImpl(Kernel.Hot)]
    private static void Sum<TFloats>(Scattered left, Strided right, ReadOnlySpan<float> weights, float* result)
        where TFloats : unmanaged, IFloats<TFloats>
    {
        int tileWidth = 2 * TFloats.Count;
        float* panel = stackalloc float[Depth * tileWidth];
        float* tile = stackalloc float[TileHeight * tileWidth];
        for (int term = 0; term < left.Terms.Length; term += Depth)
        {
            var terms = left.Terms.AsSpan(term, Math.Min(Depth, left.Terms.Length - term));
            for (int column = 0; column < right.Width; column += tileWidth)
            {
                int width = Math.Min(tileWidth, right.Width - column);
                for (int k = 0; k < terms.Length; k++)
                    Pack(right, term + k, column, weights.IsEmpty ? 1 : weights[term + k], new(panel + k * tileWidth, width));
                for (int row = 0; row < left.Entries.Length; row += TileHeight)
                {
                    var entries = left.Entries.AsSpan(row, Math.Min(TileHeight, left.Entries.Length - row));
                    Multiply(left.Start, terms, entries, (TFloats*)panel, (TFloats*)tile);
                    for (int i = 0; i < entries.Length; i++)
                        Store<TFloats>(tile + i * tileWidth, result + (long)(row + i) * right.Width + column, width, adds: term > 0);
                }
            }
        }
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void Pack(Strided right, int term, int column, float weight, Span<float> packed)
    {
        float* values = right.Start + term * right.BetweenTerms + column * right.BetweenEntries;
        int j = 0;
        for (; right.BetweenEntries == 1 && j + Vector<float>.Count <= packed.Length; j += Vector<float>.Count)
            (Vector.Load(values + j) * weight).StoreUnsafe(ref packed[j]);
        for (; j < packed.Length; j++)
            packed[j] = values[j * right.BetweenEntries] * weight;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void Store<TFloats>(float* sums, float* target, int width, bool adds)
        where TFloats : unmanaged, IFloats<TFloats>
    {
        int j = 0;
        for (; j + TFloats.Count <= width; j += TFloats.Count)
            *(TFloats*)(target + j) = adds
                ? TFloats.MultiplyAdd(*(TFloats*)(target + j), TFloats.All(1), *(TFloats*)(sums + j))
                : *(TFloats*)(sums + j);
        for (; j < width; j++)
            target[j] = adds ? target[j] + sums[j] : sums[j];
    }

    // The sums are spelt out, so that they stay in registers. A tile at the edge repeats its last entry, and those sums are not used.
    // csharpier-ignore
    [MethodImpl(Kernel.Hot | MethodImplOptions.NoInlining)]
    private static void Multiply<T>(float* start, ReadOnlySpan<long> terms, ReadOnlySpan<long> entries, T* panel, T* tile)
        where T : unmanaged, IFloats<T>
    {
        int last = entries.Length - 1;
        float* a = start + entries[0],
            b = start + entries[Math.Min(1, last)],
            c = start + entries[Math.Min(2, last)];
        float* d = start + entries[Math.Min(3, last)],
            e = start + entries[Math.Min(4, last)],
            f = start + entries[last];
        T a0 = default,
            a1 = default,
            b0 = default,
            b1 = default,
            c0 = default,
            c1 = default;
        T d0 = default,
            d1 = default,
            e0 = default,
            e1 = default,
            f0 = default,
            f1 = default;
        foreach (long term in terms)
        {
            T first = *panel++,
                second = *panel++;
            AddRow(a[term], first, second, ref a0, ref a1);
            AddRow(b[term], first, second, ref b0, ref b1);
            AddRow(c[term], first, second, ref c0, ref c1);
            AddRow(d[term], first, second, ref d0, ref d1);
            AddRow(e[term], first, second, ref e0, ref e1);
            AddRow(f[term], first, second, ref f0, ref f1);
        }

        (tile[0], tile[1], tile[2], tile[3], tile[4], tile[5]) = (a0, a1, b0, b1, c0, c1);
        (tile[6], tile[7], tile[8], tile[9], tile[10], tile[11]) = (d0, d1, e0, e1, f0, f1);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void AddRow<T>(float factor, T first, T second, ref T firstSum, ref T secondSum)
        where T : unmanaged, IFloats<T>
    {
        var all = T.All(factor);
        firstSum = T.MultiplyAdd(all, first, firstSum);
        secondSum = T.MultiplyAdd(all, second, secondSum);
    }

    /// <summary>A matrix whose entry i of term k is at start[terms[k] + entries[i]].</summary>
    internal readonly struct Scattered(float* start, long[] terms, long[] entries)
    {
        public float* Start => start;

        public long[] Terms => terms;

        public long[] Entries => entries;

        /// <summary>The offsets of all the elements of a tensor with these sizes and strides, in order.</summary>
        public static long[] Offsets(long[] sizes, long[] strides)
        {
            long[] offsets = new long[sizes.Aggregate((left, right) => left * right)];
            int filled = 1;
            for (int dimension = sizes.Length - 1; dimension >= 0; filled *= (int)sizes[dimension--])
            {
                for (int i = filled; i < filled * sizes[dimension]; i++)
                    offsets[i] = offsets[i - filled] + strides[dimension];
            }

            return offsets;
        }
    }

    /// <summary>A matrix with even distances between its terms, and between the entries of a term.</summary>
    internal readonly struct Strided(float* start, int width, long betweenTerms, long betweenEntries)
    {
        public float* Start => start;

        public int Width => width;

        public long BetweenTerms => betweenTerms;

        public long BetweenEntries => betweenEntries;
    }

    private readonly record struct Usual(Vector<float> Values) : IFloats<Usual>
    {
        public static int Count => Vector<float>.Count;

        public static Usual All(float value) => new(new(value));

        public static Usual MultiplyAdd(Usual left, Usual right, Usual sum) =>
            new(Vector.MultiplyAddEstimate(left.Values, right.Values, sum.Values));
    }

    private readonly record struct Wide(Vector512<float> Values) : IFloats<Wide>
    {
        public static int Count => Vector512<float>.Count;

        public static Wide All(float value) => new(Vector512.Create(value));

        public static Wide MultiplyAdd(Wide left, Wide right, Wide sum) =>
            new(Vector512.MultiplyAddEstimate(left.Values, right.Values, sum.Values));
    }
}
