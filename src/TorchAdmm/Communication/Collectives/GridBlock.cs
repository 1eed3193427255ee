using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Up to 64 numbers of a <see cref="NearMean"/>, counted in steps of a grid. They travel as the low bits of each count, then a
/// 16-bit weighted sum of the whole counts. Both can be added up on the way.
/// </summary>
internal readonly record struct GridBlock(int Start, int Length, double Grid)
{
    private const int Size = 64;
    private const int CheckBits = 16;
    private const int Prime = 65_521;

    private static readonly long[] Weights = CreateWeights();

    public Range Range => Start..(Start + Length);

    public static IEnumerable<GridBlock> Cover(Range range, double grid)
    {
        for (int start = range.Start.Value; start < range.End.Value; start += Size)
            yield return new(start, Math.Min(Size, range.End.Value - start), grid);
    }

    public int Bits(int width) => Length * width + CheckBits;

    /// <summary>Writes one agent's part of the mean. Each rounds at another point, so that for equal numbers the errors cancel.</summary>
    [MethodImpl(Kernel.Hot)]
    public void WriteShare(ReadOnlySpan<double> values, int place, int agents, int width, ref BitWriter writer)
    {
        long check = 0;
        for (int i = 0; i < Length; i++)
        {
            long steps = (long)Math.Floor((values[Start + i] / Grid + place + 0.5) / agents);
            writer.Write((ulong)(steps & Mask(width)), width);
            check += Weights[i] * steps;
        }

        writer.Write(Residue(check), CheckBits);
    }

    [MethodImpl(Kernel.Hot)]
    public void Add(ref BitReader left, ref BitReader right, int width, ref BitWriter sum)
    {
        for (int i = 0; i < Length; i++)
            sum.Write((ulong)((left.Read(width) + right.Read(width)) & Mask(width)), width);
        sum.Write(Residue(left.Read(CheckBits) + right.Read(CheckBits)), CheckBits);
    }

    /// <summary>Writes the numbers with these low bits that lie nearest this agent's own, and returns whether they pass the check.</summary>
    [MethodImpl(Kernel.Hot)]
    public bool TryReadMean(ref BitReader total, ReadOnlySpan<double> own, int width, Span<double> mean)
    {
        long check = 0;
        for (int i = 0; i < Length; i++)
        {
            long lowest = (long)Math.Ceiling(own[Start + i] / Grid) - (1L << (width - 1));
            long steps = lowest + ((total.Read(width) - lowest) & Mask(width));
            mean[Start + i] = steps * Grid;
            check += Weights[i] * steps;
        }

        return Residue(check) == total.Read(CheckBits);
    }

    private static long Mask(int width) => (1L << width) - 1;

    private static ulong Residue(long sum) => (ulong)((sum % Prime + Prime) % Prime);

    private static long[] CreateWeights()
    {
        var random = RandomStream.For(1, Purpose.Averaging);
        return [.. Enumerable.Range(0, Size).Select(_ => 1L + random.NextBelow(Prime - 1))];
    }
}
