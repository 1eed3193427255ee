using static TorchAdmm.Difference;

namespace TorchAdmm;

/// <summary>Finds a site whose rows of one class look like the other sites' rows of another.</summary>
internal static class SwapCheck
{
    /// <summary>More would add time, and little else.</summary>
    private const int MostCompared = 20;

    /// <summary>The <see cref="ClassMeans.Likeness"/> that the classes must have under their new names.</summary>
    private const double Alike = 0.7;

    /// <summary>The most that they may have under their own.</summary>
    private const double Unlike = 0;

    public static IEnumerable<Difference> Find(IReadOnlyList<SiteProfile> all)
    {
        var sites = all.Where(site => WithMeans(site).Length > 1)
            .OrderByDescending(site => site.Classes.Sum(profile => profile.Rows))
            .ToList();
        var suspects = sites.Select(site => Judge(site, sites)).OfType<Swap>().ToList();

        // A site that is wrong makes those that are compared with it look wrong, so the clearest case goes first and is then left out.
        // Of two sites that only have each other, the smaller is named.
        foreach (var suspect in Enumerable.Reverse(suspects).OrderByDescending(swap => swap.Opposed))
        {
            if (Judge(suspect.Difference.Site, sites) is not { } swap)
                continue;
            sites.Remove(suspect.Difference.Site);
            yield return swap.Difference;
        }
    }

    /// <summary>The classes of a site that have enough rows to show their means.</summary>
    public static string[] WithMeans(SiteProfile site) =>
        [.. site.Classes.Where(profile => profile.Offsets.Length > 0).Select(profile => profile.Name)];

    private static Swap? Judge(SiteProfile site, List<SiteProfile> sites)
    {
        var candidates = sites.Where(other => !ReferenceEquals(other, site)).Take(MostCompared).ToList();
        string[]? names = candidates.Select(other => WithMeans(site).Intersect(WithMeans(other)).ToArray()).MaxBy(shared => shared.Length);
        if (names is not { Length: > 1 })
            return null;

        var others = candidates.FindAll(other => !names.Except(WithMeans(other)).Any());
        string[] inputs = [.. site.Inputs.Select(input => input.Name)];
        var own = ClassMeans.Of([site], names, inputs);
        var usual = ClassMeans.Of(others, names, inputs);
        int[] same = [.. Enumerable.Range(0, names.Length)];
        int[] match = own.MatchTo(usual);
        int[] moved = Array.FindAll(same, index => match[index] != index);
        if (moved.Length == 0 || !(own.Likeness(usual, match, moved) >= Alike && own.Likeness(usual, same, moved) <= Unlike))
            return null;
        if (FindWitness(own, usual, match, moved) is not var (first, input))
            return null;

        bool Opposes(SiteProfile other) => own.Likeness(ClassMeans.Of([other], names, inputs), same, moved) <= Unlike;
        var opposed = others.FindAll(Opposes);
        string[] pair = [names[first], names[match[first]]];
        if (opposed.Find(other => other.Inputs.Any(known => known.Name == inputs[input])) is not { } example)
            return null;
        string text =
            $"At {site.Name}, the label '{site.Label}' seems to have {Quoted(moved.Select(index => names[index]))} mixed up: "
            + $"the mean of '{inputs[input]}' is {Means(site, inputs[input], pair)}, against {Means(example, inputs[input], pair)} at {example.Name}.";
        var renaming = moved.ToDictionary(index => names[index], index => names[match[index]]);
        return new(new(site, site.Label, Cause.SwappedClasses, CannotBeMeant: true, text) { Renaming = renaming }, opposed.Count);
    }

    /// <summary>A class and an input which clearly has that class above its match on one side, and below it on the other.</summary>
    private static (int Class, int Input)? FindWitness(ClassMeans own, ClassMeans usual, int[] match, int[] moved)
    {
        static double HalfGap(ClassMeans means, int first, int second, int input) =>
            (means.Offsets[first][input] - means.Offsets[second][input]) / 2;
        var witnesses =
            from index in moved
            from input in Enumerable.Range(0, own.Offsets[index].Length)
            let here = HalfGap(own, index, match[index], input)
            let there = HalfGap(usual, index, match[index], input)
            where here * there < 0 && own.IsClear(index, here) && usual.IsClear(index, there)
            orderby here * there
            select ((int, int)?)(index, input);
        return witnesses.FirstOrDefault();
    }

    /// <summary>As in "12.1 for 'benign' and 17.5 for 'malignant'".</summary>
    private static string Means(SiteProfile site, string input, string[] classes)
    {
        int place = Array.FindIndex(site.Inputs, known => known.Name == input);
        var (_, mean, deviation) = site.Inputs[place];
        double MeanOf(string name) => mean + deviation * site.Classes.First(profile => profile.Name == name).Offsets[place];
        return string.Join(" and ", classes.Select(name => $"{Figure(MeanOf(name))} for '{name}'"));
    }

    /// <param name="Difference">What to tell.</param>
    /// <param name="Opposed">How many sites have it the other way round.</param>
    private sealed record Swap(Difference Difference, int Opposed);
}
