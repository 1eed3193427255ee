namespace TorchAdmm.Tables;

/// <summary>The remedies for differences between sites, as flags of the tool.</summary>
/// <param name="hasOwnTables">If not, the sites are in one table, and a flag cannot be given to one of them alone.</param>
internal sealed class FlagRemedies(bool hasOwnTables) : IRemedies
{
    /// <summary>Past so many, a list of columns is no longer worth pasting.</summary>
    private const int MostListed = 20;

    public string Mend(IReadOnlyList<Difference> differences)
    {
        var first = differences[0];
        string there = hasOwnTables ? $" at {first.Site.Name}" : "";
        string Codes() => FlagText.List(differences.Select(difference => $"{difference.Column}={NumberText.Format(difference.Code)}"));
        string Map() => first.Renaming.Count > 0 ? FlagText.List(first.Renaming.Select(pair => $"{pair.Key}={pair.Value}")) : "OLD=NEW,…";

        // In one table, a name that other sites use too would be changed in their rows as well.
        bool canMap = hasOwnTables || (first.Cause == Cause.OtherNames && !first.Renaming.Keys.Intersect(first.Renaming.Values).Any());
        return first.Cause switch
        {
            Cause.Units or Cause.Origin => "Give every site the same units.",
            Cause.StrayValues => $"Look for stray values, and correct them or declare them with --missing-code{there}.",
            Cause.MissingCode => $"If that stands for a missing value, pass --missing-code {Codes()}{there}.",
            _ when first.IsOfLabel && canMap => $"To give the classes the others' names, pass --map-labels {Map()}{there}.",
            _ => "Correct the table, so that every site uses the same names for the same things.",
        };
    }

    public string Accept(IEnumerable<string> columns)
    {
        string[] listed = columns.Count() > MostListed ? [Screening.Everything] : [.. columns];
        return $"pass --accept-difference {FlagText.List(listed)}";
    }
}
