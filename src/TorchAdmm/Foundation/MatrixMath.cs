using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.Intrinsics;

namespace TorchAdmm;

/// <summary>A matrix in someone else's memory. Swapping the strides transposes it.</summary>
internal readonly unsafe struct Strided<T>(T* first, nint rowStride, nint columnStride)
    where T : unmanaged
{
    public readonly T* First = first;
    public readonly nint RowStride = rowStride;
    public readonly nint ColumnStride = columnStride;
}

/// <summary>Products of thin matrices. Every sum runs in the same order on every processor, which a BLAS does not promise.</summary>
internal static unsafe class MatrixMath
{
    private const int TileRows = 4;
    private const int TallRows = 8;

    /// <summary>target += left · right, where the target and the right factor are packed by rows.</summary>
    [MethodImpl(Kernel.Hot)]
    public static void AddProduct<T>(T* target, Strided<T> left, T* right, int rows, int depth, int columns)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        bool hasWideRegisters = typeof(T) == typeof(float) && Simd.Enabled && Vector512.IsHardwareAccelerated;
        if (hasWideRegisters && rows % TallRows == 0 && columns >= Vector512<T>.Count)
        {
            AddInTallTiles(target, left, right, rows, depth, columns);
            return;
        }

        int tiledRows = rows & -TileRows;
        int tiledColumns = Simd.Leading(columns, 2 * Wide<T>.Count);
        for (int row = 0; row < rows; row++)
        {
            var factors = new Strided<T>(left.First + row * left.RowStride, left.RowStride, left.ColumnStride);
            T* sums = target + (nint)row * columns;
            for (int column = 0; row < tiledRows && row % TileRows == 0 && column < tiledColumns; column += 2 * Wide<T>.Count)
                AddTile(sums + column, factors, right + column, depth, columns);

            AddRestOfRow(sums, factors, right, row < tiledRows ? tiledColumns : 0, depth, columns);
        }
    }

    // .NET keeps Vector<T> to 256 bits even where registers have 512, which halve the time of this, the one kernel bound by arithmetic.
    [MethodImpl(Kernel.Hot)]
    private static void AddInTallTiles<T>(T* target, Strided<T> left, T* right, int rows, int depth, nint columns)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        nint down = left.RowStride;
        for (int row = 0; row < rows; row += TallRows)
        {
            nint column = 0;
            for (; column + Vector512<T>.Count <= columns; column += Vector512<T>.Count)
            {
                T* sums = target + row * columns + column;
                T* factors = left.First + row * down;
                var a = Vector512.Load(sums);
                var b = Vector512.Load(sums + columns);
                var c = Vector512.Load(sums + 2 * columns);
                var d = Vector512.Load(sums + 3 * columns);
                var e = Vector512.Load(sums + 4 * columns);
                var f = Vector512.Load(sums + 5 * columns);
                var g = Vector512.Load(sums + 6 * columns);
                var h = Vector512.Load(sums + 7 * columns);
                for (int k = 0; k < depth; k++, factors += left.ColumnStride)
                {
                    var lanes = Vector512.Load(right + k * columns + column);
                    a = a + lanes * factors[0];
                    b = b + lanes * factors[down];
                    c = c + lanes * factors[2 * down];
                    d = d + lanes * factors[3 * down];
                    e = e + lanes * factors[4 * down];
                    f = f + lanes * factors[5 * down];
                    g = g + lanes * factors[6 * down];
                    h = h + lanes * factors[7 * down];
                }

                a.Store(sums);
                b.Store(sums + columns);
                c.Store(sums + 2 * columns);
                d.Store(sums + 3 * columns);
                e.Store(sums + 4 * columns);
                f.Store(sums + 5 * columns);
                g.Store(sums + 6 * columns);
                h.Store(sums + 7 * columns);
            }

            for (int each = row; each < row + TallRows && column < columns; each++)
                AddRestOfRow(
                    target + each * columns,
                    new(left.First + each * down, down, left.ColumnStride),
                    right,
                    (int)column,
                    depth,
                    (int)columns
                );
        }
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void AddRestOfRow<T>(T* sums, Strided<T> left, T* right, int next, int depth, int columns)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        for (int wide = Simd.Leading(columns, Wide<T>.Count); next < wide; next += Wide<T>.Count)
            AddLanes<Wide<T>, T>(sums + next, left, right + next, depth, columns);
        for (; next < columns; next++)
            AddLanes<Narrow<T>, T>(sums + next, left, right + next, depth, columns);
    }

    // Eight independent sums in registers keep the adders busy.
    [MethodImpl(Kernel.Hot)]
    private static void AddTile<T>(T* sums, Strided<T> left, T* right, int depth, nint columns)
        where T : unmanaged
    {
        nint half = Vector<T>.Count;
        var a0 = Vector.Load(sums);
        var a1 = Vector.Load(sums + half);
        var b0 = Vector.Load(sums + columns);
        var b1 = Vector.Load(sums + columns + half);
        var c0 = Vector.Load(sums + 2 * columns);
        var c1 = Vector.Load(sums + 2 * columns + half);
        var d0 = Vector.Load(sums + 3 * columns);
        var d1 = Vector.Load(sums + 3 * columns + half);
        T* factors = left.First;
        for (int k = 0; k < depth; k++, factors += left.ColumnStride, right += columns)
        {
            Vector<T> low = Vector.Load(right);
            Vector<T> high = Vector.Load(right + half);
            Vector<T> factor = new(*factors);
            a0 = a0 + factor * low;
            a1 = a1 + factor * high;
            factor = new(factors[left.RowStride]);
            b0 = b0 + factor * low;
            b1 = b1 + factor * high;
            factor = new(factors[2 * left.RowStride]);
            c0 = c0 + factor * low;
            c1 = c1 + factor * high;
            factor = new(factors[3 * left.RowStride]);
            d0 = d0 + factor * low;
            d1 = d1 + factor * high;
        }

        StorePair(a0, a1, sums);
        StorePair(b0, b1, sums + columns);
        StorePair(c0, c1, sums + 2 * columns);
        StorePair(d0, d1, sums + 3 * columns);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void StorePair<T>(Vector<T> low, Vector<T> high, T* destination)
        where T : unmanaged
    {
        low.Store(destination);
        high.Store(destination + Vector<T>.Count);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void AddLanes<TLanes, T>(T* sums, Strided<T> left, T* right, int depth, nint columns)
        where TLanes : struct, ILanes<TLanes, T>
        where T : unmanaged
    {
        var sum = TLanes.Load(sums);
        for (int k = 0; k < depth; k++)
            sum += TLanes.All(left.First[k * left.ColumnStride]) * TLanes.Load(right + k * columns);
        sum.Store(sums);
    }
}
