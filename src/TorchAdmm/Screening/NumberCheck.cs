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
    /// <summary>Of two sites' typical values. A factor of 10 is odd, and one of 60 or 100 a mistake.</summary>
    private static readonly Limits UnitRatio = new(Odd: 7, Impossible: 40);

    /// <summary>Of the typical value at one site to the large ones at the other, and of their deviations. A heavy tail lowers it.</summary>
    private static readonly Limits Separation = new(Odd: 3, Impossible: 12);

    /// <summary>Other units change the typical value and the deviation by one factor, to within this.</summary>
    private const double SameShape = 2;

    /// <summary>The distance of two means, in the larger deviation.</summary>
    private static readonly Limits Distance = new(Odd: 10, Impossible: 100);

    /// <summary>Of the means' magnitudes. Places and times are many deviations apart, but are about as large.</summary>
    private static readonly Limits MeanRatio = new(Odd: 1.5, Impossible: 10);

    /// <summary>Of two deviations, beyond that of the typical values.</summary>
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
        var outsiders = Clusters.Outsiders(
            sites.Where(site => site.Numbers.Typical > 0),
            site => site.Numbers.Typical,
            (small, large) => AreOtherUnits(small.Numbers, large.Numbers) is not null
        );
        foreach (var (site, other) in outsiders)
        {
            string text =
                $"{site.Place} is typically of size {Figure(site.Numbers.Typical)}, against {Figure(other.Numbers.Typical)} at {other.Site.Name}.";
            if ((AreOtherUnits(site.Numbers, other.Numbers) ?? AreOtherUnits(other.Numbers, site.Numbers)) is { } isSure)
                yield return new(site.Site, site.Numbers.Name, Cause.Units, isSure, text);
        }
    }

    /// <returns>True if they must be, false if they may be, and otherwise null.</returns>
    private static bool? AreOtherUnits(NumberProfile small, NumberProfile large)
    {
        double ofSize = large.Typical / small.Typical;
        double ofSpread = large.Deviation / small.Deviation;
        double separation = Math.Min(large.Typical / small.Large, ofSpread);
        if (ofSize >= UnitRatio.Impossible && separation >= Separation.Impossible)
            return true;

        bool isSameShape = Math.Max(ofSize / ofSpread, ofSpread / ofSize) <= SameShape;
        bool isOdd = ofSize >= UnitRatio.Impossible || (ofSize >= UnitRatio.Odd && isSameShape);
        return isOdd && separation >= Separation.Odd ? false : null;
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
        foreach (
            var (site, other) in outsiders.Where(pair => AreApart(pair.Outsider.Numbers, pair.Nearest.Numbers, Distance.Odd, MeanRatio.Odd))
        )
        {
            bool isImpossible = AreApart(site.Numbers, other.Numbers, Distance.Impossible, MeanRatio.Impossible);
            yield return new(site.Site, site.Numbers.Name, Cause.Origin, isImpossible, BothSpreads(site, other));
        }
    }

    // Scaling by such a deviation would flatten the column at every other site.
    private static IEnumerable<Difference> StrayValues(List<SiteNumbers> sites)
    {
        static double Ratio(NumberProfile narrow, NumberProfile wide) =>
            wide.Deviation / narrow.Deviation / (narrow.Typical > 0 ? Math.Max(1, wide.Typical / narrow.Typical) : 1);
        var outsiders = Clusters.Outsiders(
            sites.OrderBy(site => site.Numbers.Deviation),
            site => site.Numbers.Deviation,
            (narrow, wide) => narrow.Numbers.HasSpread && Ratio(narrow.Numbers, wide.Numbers) >= SpreadRatio.Odd
        );
        foreach (var (site, other) in outsiders)
        {
            double ratio = Ratio(other.Numbers, site.Numbers);
            if (ratio >= SpreadRatio.Odd)
                yield return new(
                    site.Site,
                    site.Numbers.Name,
                    Cause.StrayValues,
                    ratio >= SpreadRatio.Impossible,
                    BothSpreads(site, other)
                );
        }
    }

    private static string BothSpreads(SiteNumbers site, SiteNumbers other) =>
        $"{site.Place} has a mean of {Figure(site.Numbers.Mean)} and a deviation of {Figure(site.Numbers.Deviation)}, "
        + $"against {Figure(other.Numbers.Mean)} and {Figure(other.Numbers.Deviation)} at {other.Site.Name}.";

    private readonly record struct Limits(double Odd, double Impossible);
}
