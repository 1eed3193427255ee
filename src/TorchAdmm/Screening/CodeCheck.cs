using System.Globalization;
using static System.FormattableString;
using static TorchAdmm.Difference;

namespace TorchAdmm;

/// <summary>Finds a value that some sites seem to write for "missing", and that the others neither have nor come near.</summary>
internal static class CodeCheck
{
    /// <summary>Sites lack a value for sure if, at the others' rate, they would have had it so often.</summary>
    private const double SureCount = 10;

    /// <summary>A value that is this many times as far as it takes to be suspected is no measurement.</summary>
    private const double FarBeyond = 2;

    public static IEnumerable<Difference> AmongNumbers(IReadOnlyList<SiteNumbers> column)
    {
        foreach (var writers in column.Where(site => site.Numbers.Code is not null).GroupBy(site => site.Numbers.Code!.Value))
        {
            double value = writers.Key;
            var others = column.Except(writers).Where(site => site.Numbers.HasSpread).ToList();
            if (others.Count == 0 || !IsPeculiarTo([.. writers], others))
                continue;

            // The sites with the heaviest tail and the nearest mean say how far the column reaches.
            var nearest = others.MinBy(site => Math.Abs(site.Numbers.Mean - value))!;
            double tails = Math.Abs(nearest.Numbers.Mean - value) / column.Max(site => site.Numbers.Tail);
            double excess = tails / SuspectedCode.FarFor(value);
            foreach (var site in writers.Where(site => excess >= 1 || site.Numbers.Code!.IsOnlyNegative))
                yield return Describe(site, nearest, cannotBeMeant: excess >= FarBeyond || site.Numbers.Code!.IsOnlyNegative);
        }
    }

    /// <summary>Finds a class such as 999 at some sites, where the other classes are small numbers.</summary>
    public static IEnumerable<Difference> AmongClasses(IReadOnlyList<SiteProfile> sites)
    {
        static double ValueOf(string name) => double.TryParse(name, CultureInfo.InvariantCulture, out double value) ? value : double.NaN;
        string[] names = [.. sites.SelectMany(site => site.ClassNames).Distinct()];
        foreach (string code in names.Where(name => SuspectedCode.IsNines(ValueOf(name))))
        {
            bool isFar = names.All(name => name == code || !(5 * Math.Abs(ValueOf(name)) > Math.Abs(ValueOf(code))));
            if (!isFar || sites.FirstOrDefault(site => !site.ClassNames.Contains(code)) is not { } other)
                continue;
            foreach (var site in sites.Where(site => site.ClassNames.Contains(code)))
            {
                string text =
                    $"At {site.Name}, the label '{site.Label}' has the class {code}, where {other.Name} has {Quoted(other.ClassNames)}.";
                yield return new(site, site.Label, Cause.MissingCode, CannotBeMeant: true, text) { Code = ValueOf(code) };
            }
        }
    }

    /// <summary>A rare value that most sites have, such as a cap, is no sign of a difference between them.</summary>
    private static bool IsPeculiarTo(List<SiteNumbers> writers, List<SiteNumbers> others)
    {
        double rate = writers.Sum(site => (double)site.Numbers.Code!.Rows) / writers.Sum(RowsOf);
        return writers.Count <= others.Count || rate * others.Sum(RowsOf) >= SureCount;
    }

    private static double RowsOf(SiteNumbers site) => site.Numbers.Count + (site.Numbers.Code?.Rows ?? 0);

    private static Difference Describe(SiteNumbers site, SiteNumbers other, bool cannotBeMeant)
    {
        var code = site.Numbers.Code!;
        string text =
            Invariant($"{site.Place} is {code.Value} in {100 * code.Rows / RowsOf(site):0.##}% of the rows, ")
            + $"against a mean of {Figure(other.Numbers.Mean)} and a deviation of {Figure(other.Numbers.Deviation)} at {other.Site.Name}.";
        return new(site.Site, site.Numbers.Name, Cause.MissingCode, cannotBeMeant, text) { Code = code.Value };
    }
}
