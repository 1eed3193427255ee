using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Runtime.Intrinsics;

namespace TorchAdmm;

/// <summary>The vector path of <see cref="ValueCoding{T}"/> for floats in one bit: eight signs to a byte, and one magnitude for all.</summary>
internal static class SignCoding
{
    private const int Byte = 8;

    /// <summary>Writes whole bytes of signs, and gives those values the magnitude. Returns how many it has done.</summary>
    [MethodImpl(Kernel.Hot)]
    public static int Write(Span<float> values, float magnitude, Span<byte> signs)
    {
        var groups = MemoryMarshal.Cast<float, Vector256<float>>(values[..Simd.Leading(values.Length, Byte)]);
        for (int i = 0; i < groups.Length; i++)
        {
            signs[i] = (byte)groups[i].ExtractMostSignificantBits();
            groups[i] = Vector256.CopySign(Vector256.Create(magnitude), groups[i]);
        }

        return Byte * groups.Length;
    }

    /// <summary>Reads whole bytes of signs, and returns how many values that made.</summary>
    [MethodImpl(Kernel.Hot)]
    public static int Read(ReadOnlySpan<byte> signs, float magnitude, Span<float> values)
    {
        var groups = MemoryMarshal.Cast<float, Vector256<float>>(values[..Simd.Leading(values.Length, Byte)]);
        var toTop = Vector256.Create(1u << 31, 1 << 30, 1 << 29, 1 << 28, 1 << 27, 1 << 26, 1 << 25, 1 << 24);
        for (int i = 0; i < groups.Length; i++)
            groups[i] = Vector256.Create(magnitude) | ((toTop * signs[i]).AsSingle() & Vector256.Create(-0f));
        return Byte * groups.Length;
    }
}
