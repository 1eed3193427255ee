using System.Text.Json;

namespace TorchAdmm.Tables;

/// <summary>Compares the sites of a table with each other, or this site's table with those of the others.</summary>
internal sealed class TableScreening(Table table, ColumnPlan plan, DataRequest request)
{
    /// <summary>Dates are left out, since sites may cover any times.</summary>
    private readonly int[] _numbers = Features(plan, use => use is { IsNumber: true, IsDate: false });
    private readonly int[] _categories = Features(plan, use => !use.IsNumber);

    /// <summary>Notes what is odd, and throws at what cannot be meant.</summary>
    /// <param name="siteOfRow">Set if the table has a column of sites.</param>
    public void Run(IReadOnlyList<string>? siteOfRow)
    {
        if (request.OtherSites is { } others)
            Report(CompareWith(others));
        else if (siteOfRow is not null)
            Report(Screening.OfAll(Profiles(siteOfRow), new FlagRemedies(hasOwnTables: false)));
    }

    private static int[] Features(ColumnPlan plan, Func<ColumnUse, bool> isWanted) =>
        [.. Enumerable.Range(0, plan.Columns.Length - 1).Where(index => isWanted(plan.Columns[index])).Take(ComparedColumns.Most)];

    private void Report(Screening verdict)
    {
        if (verdict.Warning is { } warning)
            request.Note($"warning: {warning}");
        if (verdict.Refusal is { } refusal)
            throw new InvalidDataException(refusal);
    }

    private Screening CompareWith(IOtherSites others)
    {
        var remedies = new FlagRemedies(hasOwnTables: true);
        var own = Profiles(names: [$"agent {others.Rank}"], siteOf: _ => 0)[0];
        if (new Discretion(table, request).Guards(plan.Columns[^1].Place))
            own = own with { Classes = Array.FindAll(own.Classes, profile => profile.Rows >= Discretion.FewestRows) };
        byte[] entry = JsonSerializer.SerializeToUtf8Bytes(own);
        var entries = others.Share("A profile, by which the sites are compared", entry, binds: false);
        List<SiteProfile> founders = [.. entries.Values.Select(bytes => JsonSerializer.Deserialize<SiteProfile>(bytes)!)];
        if (entries.TryGetValue(others.Rank, out byte[]? atStart) && atStart.SequenceEqual(entry))
            return Screening.OfAll(founders, remedies);

        var verdict = Screening.OfNewcomer(own, founders, remedies);
        if (verdict.Refusal is { } refusal)
            others.TurnAway(refusal);
        return verdict;
    }

    private SiteProfile[] Profiles(IReadOnlyList<string> siteOfRow)
    {
        var largest = siteOfRow
            .CountBy(site => site)
            .OrderByDescending(site => site.Value)
            .Take(Screening.MostSites)
            .Select(site => site.Key)
            .ToList();
        var placeOf = largest.Index().ToDictionary(site => site.Item, site => (int?)site.Index);
        return Profiles(largest.ConvertAll(site => $"site '{site}'"), row => placeOf.GetValueOrDefault(siteOfRow[row]));
    }

    /// <param name="names">What messages call the sites.</param>
    /// <param name="siteOf">A row's place among them, or null to pass over it.</param>
    private SiteProfile[] Profiles(List<string> names, Func<int, int?> siteOf)
    {
        string[] accepted = [.. request.AcceptedDifferences.Select(AgreedName)];
        var columns = new ComparedColumns(
            [.. _numbers.Select(i => plan.Names[i])],
            [.. _categories.Select(i => plan.Names[i])],
            plan.Names[^1]
        );
        var samples = names.ConvertAll(_ => new SiteSample(columns, names.Count));
        using var reader = plan.Read(table, request.Missing);
        Func<SiteSample.Row> read = () =>
            new([.. _numbers.Select(i => reader.Numbers[i])], [.. _categories.Select(i => reader.Categories[i])], reader.Numbers[^1]);
        for (int row = 0; reader.Next(); row++)
        {
            if (siteOf(row) is int site)
                samples[site].Add(plan.Columns[^1].IsNumber ? null : reader.Categories[^1], read);
        }

        return [.. samples.Zip(names, (sample, name) => sample.Profile(name) with { Accepted = accepted, Resumes = request.Resumes })];
    }

    /// <summary>A column as the first site spells it.</summary>
    private string AgreedName(string given)
    {
        if (given == Screening.Everything)
            return given;
        int place = table.Find(given, "to accept a difference in");
        return Array.FindIndex(plan.Columns, use => use.Place == place) is var index and >= 0 ? plan.Names[index] : given;
    }
}
