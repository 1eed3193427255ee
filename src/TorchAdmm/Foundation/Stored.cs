using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.Intrinsics;

namespace TorchAdmm;

/// <summary>Numbers kept either as they are, or in 16 bits: the top half of a float, as bfloat16 is, rounded to the nearest.</summary>
internal static unsafe class Stored
{
    private const uint HalfUnit = 0x8000;
    private const uint TopHalf = 0xffff0000;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static T Load<T, TState>(TState stored)
        where T : unmanaged
        where TState : unmanaged =>
        typeof(TState) == typeof(T)
            ? Unsafe.BitCast<TState, T>(stored)
            : Unsafe.BitCast<uint, T>((uint)Unsafe.BitCast<TState, ushort>(stored) << 16);

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static TState Round<T, TState>(T value)
        where T : unmanaged
        where TState : unmanaged =>
        typeof(TState) == typeof(T)
            ? Unsafe.BitCast<T, TState>(value)
            : Unsafe.BitCast<ushort, TState>((ushort)((Unsafe.BitCast<T, uint>(value) + HalfUnit) >> 16));

    /// <summary>In 16 bits it reads twice as many as it uses, for which an <see cref="AlignedVector{T}"/> has room.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static Vector<T> LoadVector<T, TState>(TState* source)
        where T : unmanaged
        where TState : unmanaged =>
        typeof(TState) == typeof(T) ? Vector.Load((T*)source) : (Vector.WidenLower(Vector.Load((ushort*)source)) << 16).As<uint, T>();

    /// <summary>Returns the values as they were stored.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static Vector<T> StoreVector<T, TState>(Vector<T> values, TState* destination)
        where T : unmanaged
        where TState : unmanaged
    {
        if (typeof(TState) == typeof(T))
        {
            values.Store((T*)destination);
            return values;
        }

        var rounded = (values.As<T, uint>() + new Vector<uint>(HalfUnit)) & new Vector<uint>(TopHalf);
        var packed = Vector.Narrow(rounded >> 16, rounded >> 16);
        if (Vector<byte>.Count == 64)
            packed.AsVector256().Store((ushort*)destination);
        else if (Vector<byte>.Count == 32)
            packed.AsVector128().Store((ushort*)destination);
        else
            Unsafe.WriteUnaligned(destination, packed.As<ushort, ulong>()[0]);
        return rounded.As<uint, T>();
    }

    /// <summary>target += scale · source, from a place in the target on.</summary>
    public static void AddScaled<T, TState>(AlignedVector<TState> target, int start, T scale, ReadOnlySpan<T> source)
        where T : unmanaged, IFloatingPointIeee754<T>
        where TState : unmanaged
    {
        fixed (T* first = source)
        {
            int wide = Simd.Leading(source.Length, Wide<T>.Count);
            AddScaled<T, TState, Wide<T>>(target.Pointer + start, first, 0, wide, scale);
            AddScaled<T, TState, Narrow<T>>(target.Pointer + start, first, wide, source.Length, scale);
        }
    }

    [MethodImpl(Kernel.Hot)]
    private static void AddScaled<T, TState, TLanes>(TState* target, T* source, int from, int to, T scale)
        where T : unmanaged
        where TState : unmanaged
        where TLanes : struct, ILanes<TLanes, T>
    {
        var factor = TLanes.All(scale);
        for (nint i = from; i < to; i += TLanes.Count)
            (TLanes.LoadState(target + i) + factor * TLanes.Load(source + i)).StoreState(target + i);
    }
}
