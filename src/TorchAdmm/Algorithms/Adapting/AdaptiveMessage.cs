using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>The parts of a message of <see cref="AdaptiveTracking{T, TState}"/>, in the order in which they travel.</summary>
/// <param name="Signature">Of the sender's gradient.</param>
/// <param name="Difference">How far the sender takes the sites to differ.</param>
/// <param name="Pace">Its <see cref="CommonPace"/>. The 32-bit length of the next part follows it.</param>
/// <param name="Directions">The message about the shared directions, which is empty in some exchanges.</param>
/// <param name="Weights">The message about the weights.</param>
internal readonly record struct AdaptiveMessage(
    GradientSignature Signature,
    byte Difference,
    byte Pace,
    ReadOnlyMemory<byte> Directions,
    ReadOnlyMemory<byte> Weights
)
{
    public static int HeaderBytes => SignatureBytes + 2 * sizeof(byte) + sizeof(int);

    private static int SignatureBytes => Unsafe.SizeOf<GradientSignature>();

    /// <summary>Writes all that comes before the weights' part.</summary>
    public static void Begin(ByteBuffer message, GradientSignature signature, byte difference, byte pace, ReadOnlySpan<byte> directions)
    {
        message.AppendValue(signature);
        message.AppendValue(difference);
        message.AppendValue(pace);
        message.AppendValue(directions.Length);
        message.Append(directions);
    }

    public static bool TryRead(ReadOnlyMemory<byte> bytes, out AdaptiveMessage message)
    {
        message = default;
        if (bytes.Length <= HeaderBytes)
            return false;
        int length = MemoryMarshal.Read<int>(bytes.Span[(HeaderBytes - sizeof(int))..]);
        if ((uint)length >= bytes.Length - HeaderBytes)
            return false;
        message = new(
            MemoryMarshal.Read<GradientSignature>(bytes.Span),
            bytes.Span[SignatureBytes],
            bytes.Span[SignatureBytes + 1],
            bytes.Slice(HeaderBytes, length),
            bytes[(HeaderBytes + length)..]
        );
        return true;
    }
}
