namespace TorchAdmm.Tables;

/// <summary>What noisy counts have shown of a column.</summary>
/// <param name="Name">Its agreed name.</param>
/// <param name="Place">Its place in this site's table.</param>
internal sealed record NoisyColumn(string Name, int Place)
{
    /// <summary>A cell may count partly as its kind, such as "some text", and partly as itself. The squares of the two add up to 1.</summary>
    public const double AsItsKind = 0.5;
    public static readonly double AsItself = Math.Sqrt(1 - AsItsKind * AsItsKind);

    /// <summary>Sites whose numbers are so many times apart probably use other units.</summary>
    private const double OtherUnits = 16;

    /// <summary>From 1950 to 2050, in days since 1970.</summary>
    private static readonly (double, double) UsualDates = (-7305, 29_220);

    private static readonly int BinOfDates = Bins.BySize.Count;
    private static readonly int BinOfTexts = BinOfDates + 1;

    /// <summary>Null if it holds numbers or dates.</summary>
    public string[]? Categories { get; init; }

    /// <summary>Where most of those lie.</summary>
    public (double Low, double High) Range { get; init; }

    public bool IsDate { get; init; }

    public bool IsUsable => Categories is not [];

    public static Tally NewTally() => Tally.Empty(BinOfTexts + 1);

    /// <summary>Counts a cell by what it is itself, whatever the rest of its column holds.</summary>
    public static void Count(IRowCursor row, int place, bool isCategorical, Tally tally)
    {
        if (!isCategorical && row.Number(place) is var number && !double.IsNaN(number))
        {
            tally.Bins[Bins.BySize.IndexOf(number)]++;
        }
        else if (!isCategorical && !double.IsNaN(row.Date(place)))
        {
            tally.Bins[BinOfDates]++;
        }
        else
        {
            string text = row.Text(place);
            tally.Bins[BinOfTexts] += NumberText.IsMissing(text) ? 0 : AsItsKind;
            tally.Texts[text] = tally.Texts.GetValueOrDefault(text) + AsItself;
        }
    }

    public static NoisyColumn Read(string name, int place, bool isCategorical, Tally noisy, double deviation)
    {
        double[] sizes = Bins.BySize.Denoised(noisy.Bins, deviation);
        double named = noisy.Texts.Where(text => !NumberText.IsMissing(text.Key)).Sum(text => text.Value) / AsItself;
        double texts = Math.Max(named, noisy.Bins[BinOfTexts] / AsItsKind);
        double dates = noisy.Bins[BinOfDates];
        if (isCategorical || texts > Math.Max(dates, sizes.Sum()))
            return new(name, place) { Categories = [.. noisy.Texts.Keys] };
        return dates > sizes.Sum()
            ? new(name, place) { IsDate = true, Range = UsualDates }
            : new(name, place) { Range = Bins.BySize.RangeOf(sizes) };
    }

    /// <summary>The one check between sites that their noisy counts allow.</summary>
    public static void WarnOfOtherUnits(string name, int index, IReadOnlyList<NoisyTallies> sites, Action<string> note)
    {
        var ranges = sites
            .Where(site => Bins.BySize.ShowsAny(site.Columns[index].Bins, site.Deviation))
            .Select(site => Bins.BySize.RangeOf(Bins.BySize.Denoised(site.Columns[index].Bins, site.Deviation)))
            .Where(range => range.High > 0)
            .ToList();
        if (
            ranges.Count > 1
            && ranges.Min(range => range.High) is var small
            && ranges.Max(range => range.Low) is var large
            && large >= OtherUnits * small
        )
            note(
                $"warning: Column '{name}' is under {Difference.Figure(small)} at one site and over {Difference.Figure(large)} at another. Give every site the same units."
            );
    }
}
