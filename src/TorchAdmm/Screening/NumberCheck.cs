using static TorchAdmm.Difference;

namespace TorchAdmm;

/// <summary>One site's part of a column of numbers.</summary>
internal sealed record SiteNumbers(SiteProfile Site, NumberProfile Numbers)
{
    /// <summary>As in "At agent 2, column 'age'".</summary>
    public string Place => $"At {Site.Name}, {(Numbers.Name == Site.Label ? "the label" : "column")} '{Numbers.Name}'";
}

/// <summary>
/// Compares how large a column's numbers are at the sites. Honest sites differ too, so a site is named only if a wide gap parts it from
/// most of the others, by a measure that a shift of a few deviations or a heavy tail does not move.
/// </summary>
internal static class NumberCheck
{
    /// <summary>Of the typical value at one site to the large ones at another, and of their deviations.</summary>
    private static readonly Limits UnitRatio = new(Odd: 4, Impossible: 15);

    /// <summary>The distance of two means, in the larger deviation.</summary>
    private static readonly Limits Distance = new(Odd: 10, Impossible: 100);

    /// <summary>Of the means' magnitudes. Places and times are many deviations apart, but are about as large.</summary>
    private static readonly Limits MeanRatio = new(Odd: 1.5, Impossible: 10);

    /// <summary>Of two deviations, where the typical values agree.</summary>
    private static readonly Limits SpreadRatio = new(Odd: 30, Impossible: 200);

    /// <summary>Each site's differences come with the likeliest cause first.</summary>
    public static IEnumerable<Difference> Find(IReadOnlyList<SiteNumbers> column)
    {
        // A number that is the same in all of a site's rows describes the site, and may be anything.
        var varied = column.Where(site => site.Numbers is { Deviation: > 0, Count: >= SiteProfile.FewestRows }).ToList();
        return [.. OtherUnits(varied), .. OtherOrigins(varied), .. StrayValues(varied)];
    }

    private static IEnumerable<Difference> OtherUnits(List<SiteNumbers> sites)
    {
        // Other units change the size of the numbers and their spread alike.
        static double Ratio(NumberProfile small, NumberProfile large) => Math.Min(large.Typical / small.Large, large.Deviation / small.Deviation);
        var outsiders = Clusters.Outsiders(
            sites.Where(site => site.Numbers.Typical > 0),
            site => site.Numbers.Typical,
            (small, large) => Ratio(small.Numbers, large.Numbers) >= UnitRatio.Odd
        );
        foreach (var (site, other) in outsiders)
        {
            double ratio = Math.Max(Ratio(site.Numbers, other.Numbers), Ratio(other.Numbers, site.Numbers));
            string text = $"{site.Place} is typically of size {Figure(site.Numbers.Typical)}, against {Figure(other.Numbers.Typical)} at {other.Site.Name}.";
            if (ratio >= UnitRatio.Odd)
                yield return new(site.Site, site.Numbers.Name, Cause.Units, ratio >= UnitRatio.Impossible, text);
        }
    }

    private static IEnumerable<Difference> OtherOrigins(List<SiteNumbers> sites)
    {
        static bool AreApart(NumberProfile one, NumberProfile other, double distance, double ratio)
        {
            double gap = Math.Abs(one.Mean - other.Mean);
            double smaller = Math.Min(Math.Abs(one.Mean), Math.Abs(other.Mean));
            return gap >= distance * Math.Max(one.Deviation, other.Deviation) && gap >= (ratio - 1) * smaller;
        }

        var outsiders = Clusters.Outsiders(
            sites.Where(site => site.Numbers.HasSpread),
            site => site.Numbers.Mean,
            (low, high) => AreApart(low.Numbers, high.Numbers, Distance.Odd, MeanRatio.Odd)
        );
        foreach (var (site, other) in outsiders.Where(pair => AreApart(pair.Outsider.Numbers, pair.Nearest.Numbers, Distance.Odd, MeanRatio.Odd)))
        {
            bool isImpossible = AreApart(site.Numbers, other.Numbers, Distance.Impossible, MeanRatio.Impossible);
            yield return new(site.Site, site.Numbers.Name, Cause.Origin, isImpossible, BothSpreads(site, other));
        }
    }

    // Scaling by such a deviation would flatten the column at every other site.
    private static IEnumerable<Difference> StrayValues(List<SiteNumbers> sites)
    {
        var outsiders = Clusters.Outsiders(
            sites.OrderBy(site => site.Numbers.Deviation),
            site => site.Numbers.Deviation,
            (narrow, wide) => narrow.Numbers.HasSpread && wide.Numbers.Deviation >= SpreadRatio.Odd * narrow.Numbers.Deviation
        );
        foreach (var (site, other) in outsiders)
        {
            double ratio = site.Numbers.Deviation / other.Numbers.Deviation;
            if (ratio >= SpreadRatio.Odd)
                yield return new(site.Site, site.Numbers.Name, Cause.StrayValues, ratio >= SpreadRatio.Impossible, BothSpreads(site, other));
        }
    }

    private static string BothSpreads(SiteNumbers site, SiteNumbers other) =>
        $"{site.Place} has a mean of {Figure(site.Numbers.Mean)} and a deviation of {Figure(site.Numbers.Deviation)}, "
        + $"against {Figure(other.Numbers.Mean)} and {Figure(other.Numbers.Deviation)} at {other.Site.Name}.";

    private readonly record struct Limits(double Odd, double Impossible);
}
