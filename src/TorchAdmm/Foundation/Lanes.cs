using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.Intrinsics;
using System.Runtime.Intrinsics.X86;

namespace TorchAdmm;

/// <summary>
/// Some numbers handled at once, so that a kernel is written once for SIMD registers and for the leftover elements.
/// No operation is fused, so both give the same bits on every processor.
/// </summary>
internal unsafe interface ILanes<TSelf, T>
    where TSelf : struct, ILanes<TSelf, T>
    where T : unmanaged
{
    static abstract int Count { get; }

    static abstract TSelf All(T value);

    static abstract TSelf Load(T* source);

    static abstract TSelf operator +(TSelf left, TSelf right);

    static abstract TSelf operator -(TSelf left, TSelf right);

    static abstract TSelf operator *(TSelf left, TSelf right);

    /// <summary>Loads numbers that may be kept in 16 bits.</summary>
    static abstract TSelf LoadState<TState>(TState* source)
        where TState : unmanaged;

    void Store(T* destination);

    /// <summary>Stores the numbers, perhaps in 16 bits, and returns them as stored.</summary>
    TSelf StoreState<TState>(TState* destination)
        where TState : unmanaged;

    /// <summary>Bit i is set where lane i is larger in magnitude than the limit's, or is NaN.</summary>
    ulong Exceeds(TSelf limit);
}

internal readonly unsafe struct Wide<T>(Vector<T> value) : ILanes<Wide<T>, T>
    where T : unmanaged
{
    private readonly Vector<T> _value = value;

    public static int Count => Vector<T>.Count;

    public static Wide<T> All(T value) => new(new Vector<T>(value));

    public static Wide<T> Load(T* source) => new(Vector.Load(source));

    public static Wide<T> operator +(Wide<T> left, Wide<T> right) => new(left._value + right._value);

    public static Wide<T> operator -(Wide<T> left, Wide<T> right) => new(left._value - right._value);

    public static Wide<T> operator *(Wide<T> left, Wide<T> right) => new(left._value * right._value);

    public static Wide<T> LoadState<TState>(TState* source)
        where TState : unmanaged => new(Stored.LoadVector<T, TState>(source));

    public void Store(T* destination) => _value.Store(destination);

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public Wide<T> StoreState<TState>(TState* destination)
        where TState : unmanaged => new(Stored.StoreVector(_value, destination));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public ulong Exceeds(Wide<T> limit) => Simd.SignBits(~Vector.LessThanOrEqual(Vector.Abs(_value), limit._value));
}

internal readonly unsafe struct Narrow<T>(T value) : ILanes<Narrow<T>, T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly T _value = value;

    public static int Count => 1;

    public static Narrow<T> All(T value) => new(value);

    public static Narrow<T> Load(T* source) => new(*source);

    public static Narrow<T> operator +(Narrow<T> left, Narrow<T> right) => new(left._value + right._value);

    public static Narrow<T> operator -(Narrow<T> left, Narrow<T> right) => new(left._value - right._value);

    public static Narrow<T> operator *(Narrow<T> left, Narrow<T> right) => new(left._value * right._value);

    public static Narrow<T> LoadState<TState>(TState* source)
        where TState : unmanaged => new(Stored.Load<T, TState>(*source));

    public void Store(T* destination) => *destination = _value;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public Narrow<T> StoreState<TState>(TState* destination)
        where TState : unmanaged
    {
        var rounded = Stored.Round<T, TState>(_value);
        *destination = rounded;
        return new(Stored.Load<T, TState>(rounded));
    }

    public ulong Exceeds(Narrow<T> limit) => T.Abs(_value) <= limit._value ? 0UL : 1UL;
}

internal static class Simd
{
    /// <summary>Tests switch this off, so that one suite covers the vector path and the fallback.</summary>
    public static bool Enabled { get; set; } = Vector.IsHardwareAccelerated;

    /// <summary>How many leading elements the vector path takes, in steps of a power of two.</summary>
    public static int Leading(int length, int step) => Enabled ? length & -step : 0;

    /// <summary>A hint, which is harmless for any address.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static unsafe void Prefetch(void* address)
    {
        if (Sse.IsSupported)
            Sse.Prefetch0(address);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static ulong SignBits<T>(Vector<T> vector) =>
        Vector<byte>.Count switch
        {
            64 => vector.AsVector512().ExtractMostSignificantBits(),
            32 => vector.AsVector256().ExtractMostSignificantBits(),
            _ => vector.AsVector128().ExtractMostSignificantBits(),
        };
}
