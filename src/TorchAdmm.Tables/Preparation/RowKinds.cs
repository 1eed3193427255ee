namespace TorchAdmm.Tables;

/// <summary>The rows of a table that are kept, with the class and the site of each. They decide how rows are held out and dealt.</summary>
/// <param name="Count">How many there are.</param>
/// <param name="Strata">One number a row, which is the same where class and site are.</param>
/// <param name="Sites">Each row's site, if there is a column for that.</param>
internal sealed record RowKinds(int Count, IReadOnlyList<int> Strata, IReadOnlyList<string>? Sites)
{
    /// <summary>For rows that are all kept, and need no telling apart.</summary>
    public static RowKinds Alike(int rows) => new(rows, new int[rows], null);

    /// <summary>Reads every row, and disposes the reader.</summary>
    public static RowKinds Read(RowReader reader, Table table, int? sitePlace, Action<string> note)
    {
        using (reader)
        {
            Dictionary<(string?, string?), (int Stratum, string Site)> known = [];
            List<int> strata = [];
            List<string>? sites = sitePlace is null ? null : [];
            while (reader.Next())
            {
                var key = (reader.Categories[^1], Site: sitePlace is int place ? reader.Cursor.Text(place) : "");
                if (!known.TryGetValue(key, out var kind))
                {
                    kind = (known.Count, key.Site);
                    known[key] = kind;
                }

                strata.Add(kind.Stratum);
                sites?.Add(kind.Site);
            }

            if (strata.Count == 0)
                throw new InvalidDataException(
                    $"Every row of {table.Name} lacks a number. Use --missing mean, or leave the empty column out with --ignore."
                );
            if (reader.Dropped > 0)
                note($"{table.Name}: dropped {reader.Dropped} of {strata.Count + reader.Dropped} rows for a missing value.");
            return new(strata.Count, strata, sites);
        }
    }

    /// <summary>Every class of every site gets its share of the test rows, and at least one if it has two.</summary>
    public (int[] Train, int[] Test) HoldOut(double share, int seed, bool asInVersion1)
    {
        if (share == 0)
            return ([.. Enumerable.Range(0, Count)], []);
        if (asInVersion1)
            return Dataset.HoldoutRows(Count, share, seed);

        // Where most strata are a row or two, as with a site for each user, they cannot each give their share.
        bool areMany = Count < 4L * Strata.Max();
        var split = Stratified.Split(
            Strata,
            Dataset.HeldOf(Count, share),
            RandomStream.For(seed, Purpose.Holdout),
            ofEveryStratum: !areMany
        );
        return split.Held.Length > 0 ? split : Dataset.HoldoutRows(Count, share, seed);
    }
}
