namespace TorchAdmm.Tables;

/// <summary>
/// What a site's training rows show of one column: its categories, or the moments of its numbers. Summaries can be pooled.
/// </summary>
internal sealed class ColumnSummary
{
    public Moments Numbers { get; set; }

    public LongTail Sizes { get; set; }

    public HashSet<string>? Categories { get; init; }

    public static InvalidDataException TooManyCategories(string where) =>
        new(
            $"{where}: more than the limit of 1,000 different values. Leave the column out with --ignore; if it is a number to predict, use --loss squared."
        );

    public static ColumnSummary Pool(IEnumerable<ColumnSummary> parts) =>
        parts.Aggregate(
            (left, right) =>
                new()
                {
                    Numbers = left.Numbers + right.Numbers,
                    Sizes = left.Sizes + right.Sizes,
                    Categories = left.Categories is null ? null : [.. left.Categories, .. right.Categories ?? []],
                }
        );

    /// <param name="isKept">Whether a category stays at the site.</param>
    public ColumnSummary Sorted(Func<string, bool> isKept) =>
        new()
        {
            Numbers = Numbers,
            Sizes = Sizes,
            Categories = Categories?.Where(category => !isKept(category)).Order(StringComparer.Ordinal).ToHashSet(),
        };

    /// <summary>The encoding of the column that this summarises.</summary>
    /// <param name="name">The column's name.</param>
    /// <param name="scaling">Whose moments standardise it, or null to leave its numbers as they are.</param>
    /// <param name="tamesTails">Whether a few large numbers widen the scale.</param>
    public ColumnSchema ToSchema(string name, Moments? scaling, bool tamesTails)
    {
        if (Categories is { Count: > TableLimits.Categories })
            throw TooManyCategories($"Column '{name}'");
        if (Categories is not null)
        {
            bool allNumbers = Categories.All(category => !double.IsNaN(NumberText.Parse(category, '.')));
            return new(
                name,
                [
                    .. Categories
                        .OrderBy(category => allNumbers ? NumberText.Parse(category, '.') : 0)
                        .ThenBy(category => category, StringComparer.Ordinal),
                ]
            );
        }

        if (Numbers.Count == 0)
            throw new InvalidDataException($"Column '{name}' has no number in any training row. Leave it out with --ignore.");
        double deviation = (tamesTails ? scaling?.Scale() : scaling?.Deviation()) ?? 0;
        double shift = scaling?.Mean ?? 0;
        if (!double.IsFinite(deviation))
            throw new InvalidDataException(
                $"Column '{name}' holds numbers too large to square. Rescale it, or leave it out with --ignore."
            );
        return new(name, null, Numbers.Mean, shift, deviation > 1e-14 * Math.Abs(shift) ? deviation : 1);
    }
}
