namespace TorchAdmm;

/// <summary>Adjoining ranges of numbers, and what noisy counts in them say of where a column lies.</summary>
internal sealed class Bins
{
    /// <summary>The sizes go from 4⁻⁹ to 4²⁰.</summary>
    private const int LowestPower = -9;
    private const int SizesOfASign = 30;
    private const int EvenBins = 12;

    /// <summary>A count so many deviations of noise above 0 is no chance. One of the second size is none beside such a bin.</summary>
    private const double Sure = 4.2;
    private const double Likely = 1.5;

    /// <summary>The share of the numbers at each end that a range leaves out.</summary>
    private const double Outliers = 0.02;

    private const double AccountedFor = 0.9;

    private readonly double[] _edges;

    private Bins(double[] edges) => _edges = edges;

    /// <summary>For numbers of which nothing is known: one bin for 0, and one for each sign and power of 4.</summary>
    public static Bins BySize { get; } = CreateBySize();

    public int Count => _edges.Length - 1;

    private bool AreBySize => this == BySize;

    public static Bins Between(double low, double high) =>
        new([.. Enumerable.Range(0, EvenBins + 1).Select(edge => low + (high - low) * edge / EvenBins)]);

    /// <summary>A number beyond the ends counts as being at them.</summary>
    public int IndexOf(double value)
    {
        if (AreBySize && value == 0)
            return SizesOfASign;
        int place = Array.BinarySearch(_edges, value);
        return Math.Clamp(place >= 0 ? place : ~place - 1, 0, Count - 1);
    }

    /// <summary>Whether any count is too high to be noise.</summary>
    public bool ShowsAny(double[] noisy, double deviation) => noisy.Take(Count).Any(count => count > Sure * deviation);

    /// <summary>The counts, with 0 for those that seem to be only noise. If none is sure, the likeliest are kept.</summary>
    /// <param name="noisy">The counts.</param>
    /// <param name="deviation">That of their noise.</param>
    /// <param name="total">If it is known how many numbers there are, bins beside the kept ones are added until most are accounted for.</param>
    public double[] Denoised(double[] noisy, double deviation, double total = 0)
    {
        double[] kept = new double[Count];
        void Keep(int bin)
        {
            if (kept[bin] > 0)
                return;
            kept[bin] = Math.Max(1, noisy[bin]);

            // Numbers on both sides of 0 have about the same sizes, but zeros say nothing of the others' size.
            int[] near =
                !AreBySize ? [bin - 1, bin + 1]
                : bin == SizesOfASign ? []
                : [bin - 1, bin + 1, Count - 1 - bin];
            foreach (int other in near.Where(other => other >= 0 && other < Count && noisy[other] > Likely * deviation))
                Keep(other);
        }

        var sure = Enumerable.Range(0, Count).Where(bin => noisy[bin] > Sure * deviation);
        foreach (int bin in sure.DefaultIfEmpty(Likeliest(noisy)))
            Keep(bin);

        // Numbers that are spread thinly stand out in no bin, and a range that left them out would be far too narrow.
        bool IsBeside(int bin) => kept[bin] == 0 && kept[Math.Max(0, bin - 1)] + kept[Math.Min(Count - 1, bin + 1)] > 0;
        while (kept.Sum() < AccountedFor * total && kept.Contains(0))
            Keep(Enumerable.Range(0, Count).Where(IsBeside).MaxBy(bin => noisy[bin]));
        return kept;
    }

    /// <summary>The range that holds all but the outliers.</summary>
    public (double Low, double High) RangeOf(double[] counts)
    {
        double leftOut = Outliers * counts.Sum();
        int Passed(IEnumerable<double> inOrder)
        {
            double sum = 0;
            return inOrder.TakeWhile(count => (sum += count) <= leftOut).Count();
        }

        return (_edges[Passed(counts)], _edges[Count - Passed(Enumerable.Reverse(counts))]);
    }

    /// <summary>As if each bin's numbers were spread evenly over it.</summary>
    public Moments MomentsOf(double[] counts) =>
        Enumerable
            .Range(0, Count)
            .Select(bin => new Moments(
                counts[bin],
                (_edges[bin] + _edges[bin + 1]) / 2,
                counts[bin] * Math.Pow(_edges[bin + 1] - _edges[bin], 2) / 12
            ))
            .Aggregate((left, right) => left + right);

    private static Bins CreateBySize()
    {
        double[] positive = [0, .. Enumerable.Range(LowestPower, SizesOfASign).Select(power => Math.Pow(4, power))];
        return new([.. Enumerable.Reverse(positive).Select(edge => -edge), .. positive]);
    }

    // The fewer bins compete, the less often noise wins, and most columns are of everyday sizes.
    private int Likeliest(double[] noisy)
    {
        bool IsPlausible(int bin) => !AreBySize || bin == SizesOfASign || _edges[bin] is > 1e-3 and < 1e6;
        double WithNeighbour(int bin) => noisy[bin] + 0.5 * Math.Max(noisy[Math.Max(0, bin - 1)], noisy[Math.Min(Count - 1, bin + 1)]);
        return Enumerable.Range(0, Count).Where(IsPlausible).MaxBy(WithNeighbour);
    }
}
