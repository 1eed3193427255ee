using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Vector operations that, unlike some of TensorPrimitives', round alike on every processor.</summary>
internal static unsafe class VectorMath
{
    /// <summary>target += scale · source</summary>
    public static void AddScaled<T>(this Span<T> target, T scale, ReadOnlySpan<T> source)
        where T : unmanaged, IFloatingPointIeee754<T> => target.Blend(T.One, scale, source);

    /// <summary>target *= factor</summary>
    public static void Scale<T>(this Span<T> target, T factor)
        where T : unmanaged, IFloatingPointIeee754<T> => target.Blend(factor, T.Zero, target);

    /// <summary>target = keep · target + scale · source</summary>
    [MethodImpl(Kernel.Hot)]
    public static void Blend<T>(this Span<T> target, T keep, T scale, ReadOnlySpan<T> source)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        ArgumentOutOfRangeException.ThrowIfNotEqual(source.Length, target.Length);
        fixed (
            T* to = target,
                from = source
        )
        {
            int i = 0;
            for (int wide = Simd.Leading(target.Length, Vector<T>.Count); i < wide; i += Vector<T>.Count)
                (Vector.Load(to + i) * keep + Vector.Load(from + i) * scale).Store(to + i);
            for (; i < target.Length; i++)
                to[i] = to[i] * keep + from[i] * scale;
        }
    }

    /// <summary>average = memory · average + (1 − memory) · latest</summary>
    [MethodImpl(Kernel.Hot)]
    public static void Approach<T>(this Span<T> average, double memory, ReadOnlySpan<T> latest)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        ArgumentOutOfRangeException.ThrowIfNotEqual(latest.Length, average.Length);
        var ofWide = new RunningAverage<Wide<T>, T>(memory);
        var ofNarrow = new RunningAverage<Narrow<T>, T>(memory);
        fixed (
            T* to = average,
                from = latest
        )
        {
            int i = 0;
            for (int wide = Simd.Leading(average.Length, Vector<T>.Count); i < wide; i += Vector<T>.Count)
                ofWide.Next(Wide<T>.Load(to + i), Wide<T>.Load(from + i)).Store(to + i);
            for (; i < average.Length; i++)
                ofNarrow.Next(new(to[i]), new(from[i])).Store(to + i);
        }
    }

    /// <summary>The one operation here whose rounding depends on the width of the registers.</summary>
    [MethodImpl(Kernel.Hot)]
    public static T Dot<T>(ReadOnlySpan<T> left, ReadOnlySpan<T> right)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        ArgumentOutOfRangeException.ThrowIfNotEqual(right.Length, left.Length);
        fixed (
            T* a = left,
                b = right
        )
        {
            // Two sums, so that each addition need not wait for the last.
            var even = Vector<T>.Zero;
            var odd = Vector<T>.Zero;
            int i = 0;
            int step = Vector<T>.Count;
            for (int wide = Simd.Leading(left.Length, 2 * step); i < wide; i += 2 * step)
            {
                even += Vector.Load(a + i) * Vector.Load(b + i);
                odd += Vector.Load(a + i + step) * Vector.Load(b + i + step);
            }

            T sum = Vector.Sum(even + odd);
            for (; i < left.Length; i++)
                sum += a[i] * b[i];
            return sum;
        }
    }

    /// <summary>The sum of the squares, rounded as <see cref="Dot"/> is.</summary>
    public static double Squares<T>(ReadOnlySpan<T> values)
        where T : unmanaged, IFloatingPointIeee754<T> => double.CreateTruncating(Dot(values, values));

    /// <summary>A NaN may or may not be passed over.</summary>
    [MethodImpl(Kernel.Hot)]
    public static T LargestMagnitude<T>(ReadOnlySpan<T> values)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        var widest = Vector<T>.Zero;
        var wide = Simd.Leading(values.Length, Vector<T>.Count);
        foreach (var lanes in MemoryMarshal.Cast<T, Vector<T>>(values[..wide]))
            widest = Vector.MaxNative(widest, Vector.Abs(lanes));
        T largest = T.Zero;
        for (int i = 0; i < Vector<T>.Count; i++)
            largest = T.MaxNative(largest, widest[i]);
        foreach (T value in values[wide..])
            largest = T.MaxNative(largest, T.Abs(value));
        return largest;
    }

    /// <summary>Whether every magnitude is at most the limit. A NaN is not.</summary>
    [MethodImpl(Kernel.Hot)]
    public static bool IsWithin<T>(ReadOnlySpan<T> values, T limit)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        fixed (T* first = values)
        {
            ulong beyond = 0;
            int i = 0;
            var limits = Wide<T>.All(limit);
            for (int wide = Simd.Leading(values.Length, Wide<T>.Count); i < wide; i += Wide<T>.Count)
                beyond |= Wide<T>.Load(first + i).Exceeds(limits);
            for (; i < values.Length; i++)
                beyond |= Narrow<T>.Load(first + i).Exceeds(Narrow<T>.All(limit));
            return beyond == 0;
        }
    }

    public static bool IsFinite<T>(ReadOnlySpan<T> values)
        where T : unmanaged, IFloatingPointIeee754<T> => IsWithin(values, T.BitDecrement(T.PositiveInfinity));

    /// <summary>The bits of a magnitude, which sort as the magnitudes do.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static ulong MagnitudeBits<T>(T value)
        where T : unmanaged =>
        sizeof(T) == sizeof(float) ? Unsafe.BitCast<T, uint>(value) & int.MaxValue : Unsafe.BitCast<T, ulong>(value) & long.MaxValue;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static T FromBits<T>(ulong bits)
        where T : unmanaged => sizeof(T) == sizeof(float) ? Unsafe.BitCast<uint, T>((uint)bits) : Unsafe.BitCast<ulong, T>(bits);
}
