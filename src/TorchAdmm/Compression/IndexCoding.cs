using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Ascending indices as the gaps between them, in an exponential Golomb code whose order is chosen for each message.
/// Large gradients come in clusters, for which this is shorter than a Rice code or a fixed width.
/// </summary>
internal static class IndexCoding
{
    private const int MaxOrder = 27;
    private const int CodesALoad = 4;

    public static long MaxBytes(int count, int length) => 1 + ((long)count * (2 * BitOperations.Log2((uint)length) + 3) + 7) / 8;

    [MethodImpl(Kernel.Hot)]
    public static void Write(ReadOnlySpan<int> indices, ByteBuffer output)
    {
        var (order, bitsAtMost) = ChooseOrder(indices);
        output.AppendValue((byte)order);
        var writer = new BitWriter(output.GetSpan((int)(bitsAtMost / 8) + 1 + BitWriter.Slack));
        int previous = -1;
        foreach (int index in indices)
        {
            // For a value of width + 1 bits: width − order zeros, its leading one, then its other bits.
            ulong value = (ulong)(index - previous - 1) + (1UL << order);
            int width = BitOperations.Log2(value);
            int zeros = width - order;
            writer.Write((((value ^ (1UL << width)) << 1) | 1) << zeros, zeros + 1 + width);
            previous = index;
        }

        output.Advance(writer.Bytes);
    }

    /// <summary>Fails unless the bytes hold exactly this many indices, all below the length.</summary>
    [MethodImpl(Kernel.Hot)]
    public static bool TryRead(ReadOnlySpan<byte> bytes, Span<int> indices, int length)
    {
        if (bytes.IsEmpty || bytes[0] > MaxOrder)
            return false;

        int order = bytes[0];
        var reader = new BitReader(bytes[1..]);
        long index = -1;
        int i = 0;
        while (i < indices.Length)
        {
            // Each code's place depends on the one before, so a few are taken from one load. A fixed few keep the branch predictable.
            ulong word = reader.Peek();
            int used = 0;
            for (int end = Math.Min(indices.Length, i + CodesALoad); i < end; i++)
            {
                int zeros = BitOperations.TrailingZeroCount(word);
                int width = zeros + order;
                int bits = 2 * zeros + order + 1;
                if (width > MaxOrder + 1 || used + bits > BitReader.PeekedBits)
                    break;
                index += (long)((word >> (zeros + 1)) & ((1UL << width) - 1)) + (1L << width) - (1L << order) + 1;
                indices[i] = (int)index;
                word = word >> bits;
                used += bits;
            }

            if (used == 0)
                return false;
            reader.Skip(used);
        }

        return index < length && reader.Bytes == bytes.Length - 1;
    }

    [MethodImpl(Kernel.Hot)]
    private static (int Order, long BitsAtMost) ChooseOrder(ReadOnlySpan<int> indices)
    {
        Span<int> gapsOfWidth = stackalloc int[33];
        int previous = -1;
        int allGaps = 0;
        foreach (int index in indices)
        {
            allGaps |= index - previous - 1;
            gapsOfWidth[32 - BitOperations.LeadingZeroCount((uint)(index - previous - 1))]++;
            previous = index;
        }

        // Counted in 256ths of a bit. Adding 2^order widens a gap of `extra` more bits one time in 2^(extra − 1), at a cost of two bits.
        int widest = 32 - BitOperations.LeadingZeroCount((uint)allGaps);
        var best = 0;
        var bestCost = long.MaxValue;
        for (int order = Math.Min(widest, MaxOrder); order >= 0; order--)
        {
            long cost = 256L * indices.Length * (order + 1);
            for (int extra = 1; order + extra <= widest; extra++)
                cost += gapsOfWidth[order + extra] * (512L * (extra - 1) + (1024 >> extra));
            if (cost > bestCost)
                break;
            best = order;
            bestCost = cost;
        }

        return (best, bestCost / 256 + 1 + 2L * indices.Length);
    }
}
