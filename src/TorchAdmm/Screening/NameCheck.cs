using System.Numerics.Tensors;
using static TorchAdmm.Difference;

namespace TorchAdmm;

/// <summary>
/// Finds a site that has its own names for the others' classes or categories. Sites may honestly have different ones, so it takes
/// more than that: the words must be alike, or the rows.
/// </summary>
internal static class NameCheck
{
    /// <summary>The <see cref="ClassMeans.Likeness"/> at which two sets of classes are taken for the same.</summary>
    private const double Alike = 0.8;

    public static IEnumerable<Difference> OfClasses(IReadOnlyList<SiteProfile> sites)
    {
        foreach (var (site, usual) in Strangers(sites, site => site.ClassNames))
        {
            var (isSure, renaming) = JudgeClasses(site, usual);
            string text =
                $"At {site.Name}, the label '{site.Label}' has the classes {Quoted(site.ClassNames)}, against {Quoted(usual.Names)} at {usual.Sites[0].Name}.";
            if (isSure is { } cannotBeMeant)
                yield return new(site, site.Label, Cause.OtherNames, cannotBeMeant, text) { Renaming = renaming ?? [] };
        }
    }

    /// <summary>The model can learn each spelling by itself, so this is never more than odd.</summary>
    public static IEnumerable<Difference> OfCategories(IReadOnlyList<SiteProfile> sites, string column)
    {
        string[] NamesAt(SiteProfile site) => site.Categories.GetValueOrDefault(column) ?? [];
        foreach (var (site, usual) in Strangers(sites, NamesAt))
        {
            string[] names = NamesAt(site);
            string text =
                $"At {site.Name}, column '{column}' has the values {Quoted(names)}, against {Quoted(usual.Names)} at {usual.Sites[0].Name}.";
            bool standsAlone = usual.IsSettled && usual.IsReplacedBy(names);
            if (standsAlone || (names.Length > 1 && Spellings.Pair(names, usual.Names) is not null))
                yield return new(site, column, Cause.OtherNames, CannotBeMeant: false, text);
        }
    }

    /// <summary>The sites that have a name beyond the commonest set of names, and also lack one of that set.</summary>
    private static IEnumerable<(SiteProfile Site, Usual Usual)> Strangers(
        IReadOnlyList<SiteProfile> sites,
        Func<SiteProfile, string[]> namesAt
    )
    {
        var sets = sites
            .Where(site => namesAt(site).Length > 0)
            .GroupBy(site => string.Join('\n', namesAt(site).Order(StringComparer.Ordinal)))
            .ToList();
        if (sets.MaxBy(set => (namesAt(set.First()).Length > 1, set.Count(), namesAt(set.First()).Length)) is not { } commonest)
            return [];
        string[] names = [.. namesAt(commonest.First()).Order(StringComparer.Ordinal)];
        bool isSettled = commonest.Count() > 1 && 2 * commonest.Count() > sets.Sum(set => set.Count());
        var usual = new Usual(names, [.. commonest], isSettled);
        return sites.Where(site => namesAt(site).Except(names).Any() && names.Except(namesAt(site)).Any()).Select(site => (site, usual));
    }

    /// <returns>True for a mistake, false for what is odd and null for neither; and the usual name of each class, where that is known.</returns>
    private static (bool? IsSure, Dictionary<string, string>? Renaming) JudgeClasses(SiteProfile site, Usual usual)
    {
        string[] foreign = [.. site.ClassNames.Except(usual.Names)];
        if (Spellings.Pair(foreign, [.. usual.Names.Except(site.ClassNames)]) is { } bySpelling)
        {
            // One abbreviation may be chance.
            bool isSure = foreign.Length > 1 || Spellings.Bare(foreign[0]) == Spellings.Bare(bySpelling[foreign[0]]);
            return (isSure, bySpelling);
        }

        if (site.Classes.Length != usual.Names.Length || site.Classes.Length == 1)
            return (null, null);

        var (areDistinct, byRows) = MatchByRows(site, usual);
        bool isReplacement = usual.IsReplacedBy(site.ClassNames);
        bool isOfAnotherKind = site.ClassNames.All(Spellings.IsNumber) != usual.Names.All(Spellings.IsNumber);
        if ((isReplacement && isOfAnotherKind) || (byRows is not null && (usual.IsSettled || isReplacement)))
            return (true, byRows);
        return (isReplacement && usual.IsSettled && !areDistinct ? false : null, null);
    }

    /// <returns>Whether the inputs tell the site's classes apart, and if they do so as they do the usual ones, which is which.</returns>
    private static (bool AreDistinct, Dictionary<string, string>? Renaming) MatchByRows(SiteProfile site, Usual usual)
    {
        string[] names = site.ClassNames;
        var others = usual.Sites.FindAll(other => SwapCheck.WithMeans(other).Length == names.Length);
        if (others.Count == 0 || SwapCheck.WithMeans(site).Length < names.Length)
            return (false, null);

        string[] inputs = [.. site.Inputs.Select(input => input.Name)];
        var own = ClassMeans.Of([site], names, inputs);
        var theirs = ClassMeans.Of(others, usual.Names, inputs);
        int[] match = own.MatchTo(theirs);
        int[] all = [.. Enumerable.Range(0, names.Length)];
        bool differAlike = own.AreDistinct && theirs.AreDistinct && own.Likeness(theirs, match, all) >= Alike;

        // Grades 1 and 2 may differ from each other as 3 and 4 do. Without a majority to show the usual classes, the rows must be alike too.
        if (!differAlike || !(usual.IsSettled || IsAmong(site, own, others[0])))
            return (own.AreDistinct, null);
        return (
            true,
            all.Where(index => names[index] != usual.Names[match[index]])
                .ToDictionary(index => names[index], index => usual.Names[match[index]])
        );
    }

    /// <summary>Whether another site's mean row is nearer to this one's than its own classes are.</summary>
    private static bool IsAmong(SiteProfile site, ClassMeans own, SiteProfile other)
    {
        var meanThere = other.Inputs.DistinctBy(input => input.Name).ToDictionary(input => input.Name, input => input.Mean);
        double[] gap =
        [
            .. site.Inputs.Select(input => (meanThere.GetValueOrDefault(input.Name, input.Mean) - input.Mean) / input.Deviation),
        ];
        return TensorPrimitives.Norm<double>(gap) < own.Offsets.Average(offsets => TensorPrimitives.Norm<double>(offsets));
    }

    /// <param name="Names">The commonest set of names.</param>
    /// <param name="Sites">Those that have just these.</param>
    /// <param name="IsSettled">Whether they are several, and most of the sites.</param>
    private sealed record Usual(string[] Names, List<SiteProfile> Sites, bool IsSettled)
    {
        /// <summary>Whether these are as many, more than one, and all different.</summary>
        public bool IsReplacedBy(string[] others) => others.Length == Names.Length && others.Length > 1 && !others.Intersect(Names).Any();
    }
}
