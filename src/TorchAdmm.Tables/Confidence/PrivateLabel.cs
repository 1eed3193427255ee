namespace TorchAdmm.Tables;

/// <summary>Finds out under privacy whether a label is a class or a value, and which classes there are.</summary>
internal static class PrivateLabel
{
    private const double ShareOfBudget = 0.06;

    /// <summary>
    /// The whole numbers from −1 on, up to so many, have bins of their own. Unlike a name, such a class can be found from all the sites'
    /// counts together, though it is rare at each.
    /// </summary>
    private const int Codes = 101;

    /// <summary>A count so many deviations of noise above 0 is no chance.</summary>
    private const double Sure = 4.5;

    /// <summary>Whole numbers are classes if so few are common, and those are at least this share of the labels.</summary>
    private const int MostClasses = 20;
    private const double ShareInClasses = 0.7;

    public static NoisyColumn Learn(
        IEnumerable<IRowCursor> rows,
        string name,
        int place,
        bool isCategorical,
        DataRequest request,
        NoisyCounts counts
    )
    {
        bool mustBeClass = isCategorical || request.Regression == false;
        var sites = counts.Release("the label's classes", ShareOfBudget, [Count(rows, place, isCategorical, mustBeClass)], hasTexts: true);
        var pooled = NoisyTallies.Pool(sites);
        var (bins, texts) = pooled.Columns[0];
        double CountOf(NoisyTallies tallies, int code) => tallies.Columns[0].Bins[BinOf(code)];
        bool IsCommon(int code) => sites.Append(pooled).Any(site => CountOf(site, code) > Sure * site.Deviation);
        int[] common = [.. Enumerable.Range(-1, Codes).Where(IsCommon)];

        double[] denoised = Bins.BySize.Denoised(bins, pooled.Deviation);
        double inClasses = common.Sum(code => CountOf(pooled, code)) / NoisyColumn.AsItself;
        bool looksLikeClass =
            common.Length is > 1 and <= MostClasses && inClasses >= ShareInClasses * denoised.Sum() / NoisyColumn.AsItsKind;
        bool hasNumbers = Bins.BySize.ShowsAny(bins, pooled.Deviation) && denoised.Sum() > texts.Values.Sum();
        bool isValue = !mustBeClass && hasNumbers && (request.Regression == true || !looksLikeClass);
        if (isValue)
            return new(name, place) { Range = Bins.BySize.RangeOf(denoised) };

        string[] classes = [.. common.Select(code => NumberText.Format(code)).Union(texts.Keys)];
        return classes.Length > 1
            ? new(name, place) { Categories = classes }
            : throw new InvalidDataException(
                $"Under privacy, a class is named only if a site has about {Math.Ceiling(7 * sites.Min(site => site.Deviation))} rows of it, "
                    + $"and the label '{name}' has {(classes.Length == 0 ? "none" : "only one")} like that. {PrivateSchema.Advice}"
            );
    }

    private static int BinOf(int code) => Bins.BySize.Count + code + 1;

    private static Tally Count(IEnumerable<IRowCursor> rows, int place, bool isCategorical, bool mustBeClass)
    {
        var exact = Tally.Empty(Bins.BySize.Count + Codes);
        foreach (var row in rows)
        {
            double number = isCategorical ? double.NaN : row.Number(place);
            if (double.IsInteger(number) && number is >= -1 and < Codes - 1)
            {
                exact.Bins[BinOf((int)number)] += NoisyColumn.AsItself;
                exact.Bins[Bins.BySize.IndexOf(number)] += NoisyColumn.AsItsKind;
            }
            else if (!double.IsNaN(number) && !mustBeClass)
            {
                exact.Bins[Bins.BySize.IndexOf(number)]++;
            }
            else if ((double.IsNaN(number) ? row.Text(place) : NumberText.Format(number)) is var text && !NumberText.IsNoClass(text))
            {
                exact.Texts[text] = exact.Texts.GetValueOrDefault(text) + 1;
            }
        }

        return exact;
    }
}
