namespace TorchAdmm;

/// <summary>How a user of the tool, or of ML.NET, acts on a <see cref="Difference"/>.</summary>
internal interface IRemedies
{
    /// <summary>A sentence on how to mend some differences, which have one site and one cause.</summary>
    string Mend(IReadOnlyList<Difference> differences);

    /// <summary>The end of a sentence on how to let the sites differ in these columns.</summary>
    string Accept(IEnumerable<string> columns);
}

/// <summary>Compares the sites' columns and labels before training. Every site that is given the same profiles comes to the same verdict.</summary>
/// <param name="Refusal">Why the sites cannot train together, or null if they can.</param>
/// <param name="Warning">What is odd, or null.</param>
internal sealed record Screening(string? Refusal, string? Warning)
{
    /// <summary>Among the accepted columns, it stands for all.</summary>
    public const string Everything = "*";

    /// <summary>Of more sites in one process, the caller compares the largest.</summary>
    public const int MostSites = 1000;

    private const int SitesShown = 3;
    private const int ColumnsShown = 3;

    /// <summary>Judges sites that start together.</summary>
    public static Screening OfAll(IReadOnlyList<SiteProfile> sites, IRemedies remedies) =>
        Judge(Differences(sites), mayRefuse: !sites.Any(site => site.Resumes), remedies);

    /// <summary>Judges a site that joins a run. The model is the others' by now, so it is the one that must fit.</summary>
    public static Screening OfNewcomer(SiteProfile newcomer, IReadOnlyList<SiteProfile> founders, IRemedies remedies)
    {
        // Alone with one founder it would be half of the sites, and either might be named.
        IReadOnlyList<SiteProfile> majority = founders is [var only] ? [only, only with { }] : founders;
        var own = Differences([.. majority, newcomer]).Where(difference => ReferenceEquals(difference.Site, newcomer));
        return Judge(own, mayRefuse: !newcomer.Resumes, remedies);
    }

    /// <summary>At most one for each site and column, and none that any site accepts.</summary>
    public static List<Difference> Differences(IReadOnlyList<SiteProfile> sites)
    {
        var numbers = sites
            .SelectMany(site => site.Numbers.Select(column => new SiteNumbers(site, column)))
            .GroupBy(part => part.Numbers.Name);
        var categories = sites.SelectMany(site => site.Categories.Keys).Distinct();
        Difference[] all =
        [
            .. numbers.SelectMany(column => CodeCheck.AmongNumbers([.. column]).Concat(NumberCheck.Find([.. column]))),
            .. CodeCheck.AmongClasses(sites),
            .. NameCheck.OfClasses(sites),
            .. SwapCheck.Find(sites),
            .. categories.SelectMany(column => NameCheck.OfCategories(sites, column)),
        ];
        var accepted = sites.SelectMany(site => site.Accepted).ToHashSet();
        return
        [
            .. all.Where(difference => !accepted.Contains(difference.Column) && !accepted.Contains(Everything))
                .OrderByDescending(difference => difference.CannotBeMeant)
                .DistinctBy(difference => (difference.Site.Name, difference.Column)),
        ];
    }

    private static Screening Judge(IEnumerable<Difference> differences, bool mayRefuse, IRemedies remedies)
    {
        var byGravity = differences.ToLookup(difference => difference.CannotBeMeant && mayRefuse);
        return new(Explain([.. byGravity[true]], remedies), Explain([.. byGravity[false]], remedies));
    }

    private static string? Explain(List<Difference> differences, IRemedies remedies)
    {
        if (differences.Count == 0)
            return null;
        var groups = differences.GroupBy(difference => (difference.Site.Name, difference.Cause)).Select(group => group.ToList()).ToList();
        List<string> sentences = [];
        foreach (var group in groups.Take(SitesShown))
        {
            sentences.AddRange(group.Take(ColumnsShown).Select(difference => difference.Text));
            if (group.Count > ColumnsShown)
                sentences.Add($"So it is with {Difference.Quoted(group.Skip(ColumnsShown).Select(difference => difference.Column))}.");
            sentences.Add(remedies.Mend(group));
        }

        if (groups.Count > SitesShown)
            sentences.Add($"There are {groups.Skip(SitesShown).Sum(group => group.Count)} more such differences.");
        sentences.Add($"If the difference is meant, {remedies.Accept(differences.Select(difference => difference.Column).Distinct())}");
        return string.Join(' ', sentences);
    }
}
