namespace TorchAdmm;

/// <summary>
/// Finds the mean and deviation of columns under privacy, with no bounds given. Noisy counts by size give each a rough range, and two
/// histograms in turn narrow that down.
/// </summary>
internal static class PrivateScaling
{
    /// <summary>The part of the budget for the counts by size, with which a table also finds its kinds of column and its categories.</summary>
    public const double ShareForSizes = 0.1;

    private const double ShareForAHistogram = 0.04;
    private const int Histograms = 2;

    /// <param name="counts">Pays, and gathers the sites' counts.</param>
    /// <param name="columns">How many there are.</param>
    /// <param name="rows">Each row's numbers, of which NaN is a missing one. It is read several times.</param>
    public static Moments[] Find(NoisyCounts counts, int columns, IEnumerable<double[]> rows)
    {
        Bins[] bySize = [.. Enumerable.Repeat(Bins.BySize, columns)];
        double[][] sizes = Count(counts, "the columns' sizes", ShareForSizes, bySize, rows);
        return Narrow(counts, [.. sizes.Select(Bins.BySize.RangeOf)], rows);
    }

    /// <summary>As <see cref="Find"/>, for columns whose rough ranges are known.</summary>
    public static Moments[] Narrow(NoisyCounts counts, (double Low, double High)[] ranges, IEnumerable<double[]> rows)
    {
        Moments[] moments = [];
        for (int turn = 1; turn <= Histograms && ranges.Length > 0; turn++)
        {
            Bins[] bins = [.. ranges.Select(range => Bins.Between(range.Low, range.High))];
            double[][] found = Count(counts, "the columns' scales", ShareForAHistogram, bins, rows);
            ranges = [.. bins.Zip(found, (ofColumn, inBins) => ofColumn.RangeOf(inBins))];
            moments = [.. bins.Zip(found, (ofColumn, inBins) => ofColumn.MomentsOf(inBins))];
        }

        return moments;
    }

    private static double[][] Count(NoisyCounts counts, string purpose, double share, Bins[] bins, IEnumerable<double[]> rows)
    {
        Tally[] exact = [.. bins.Select(ofColumn => Tally.Empty(ofColumn.Count))];
        foreach (double[] row in rows)
        {
            for (int column = 0; column < bins.Length; column++)
            {
                if (!double.IsNaN(row[column]))
                    exact[column].Bins[bins[column].IndexOf(row[column])]++;
            }
        }

        var pooled = NoisyTallies.Pool(counts.Release(purpose, share, exact));

        // The columns together know the number of rows far better than one does, unless it has many gaps. Sizes have too many empty bins.
        double usualTotal = pooled.Columns.Average(tally => tally.Bins.Sum());
        double TotalOf(Bins ofColumn, Tally tally) =>
            ofColumn == Bins.BySize ? 0 : Math.Min(usualTotal, tally.Bins.Sum() + 2 * pooled.Deviation * Math.Sqrt(ofColumn.Count));
        return
        [
            .. bins.Zip(pooled.Columns, (ofColumn, tally) => ofColumn.Denoised(tally.Bins, pooled.Deviation, TotalOf(ofColumn, tally))),
        ];
    }
}
