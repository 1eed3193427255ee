using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Floats or doubles in the 16 bits of <see cref="Stored"/>, for the wire.</summary>
internal static class Bfloat16
{
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static ushort Round(float value) => Stored.Round<float, ushort>(value);

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static float Widen(ushort value) => Stored.Load<float, ushort>(value);

    [MethodImpl(Kernel.Hot)]
    public static void Round<T>(ReadOnlySpan<T> values, Span<ushort> narrow)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        for (int i = 0; i < values.Length; i++)
            narrow[i] = Round(float.CreateTruncating(values[i]));
    }

    [MethodImpl(Kernel.Hot)]
    public static void Widen<T>(ReadOnlySpan<ushort> narrow, Span<T> values)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        for (int i = 0; i < narrow.Length; i++)
            values[i] = T.CreateTruncating(Widen(narrow[i]));
    }
}
