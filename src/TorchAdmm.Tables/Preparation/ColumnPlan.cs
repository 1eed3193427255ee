namespace TorchAdmm.Tables;

/// <summary>Which columns of a table are used and how, as agreed with any other sites. The label comes last.</summary>
internal sealed record ColumnPlan(string[] Names, ColumnUse[] Columns, int? SitePlace, int Rows, bool IsComplete)
{
    /// <inheritdoc cref="PreparedData.RowsOfAllSites"/>
    public long RowsOfAllSites { get; private init; }

    public static ColumnPlan Make(Table table, DataRequest request)
    {
        int[] places = PlacesInUse(table, request);
        var categorical = request.Categorical.Select(name => table.Find(name, "to read as categories")).ToHashSet();

        request.Meanings.ApplyTo(table, places, label: places[^1]);
        var own = table.Survey(places);
        var discretion = new Discretion(table, request);
        ColumnSurvey Discreet(ColumnSurvey column, int place) =>
            place != places[^1] && discretion.Withholds(place) ? Blank(column.Name) with { IsWithheld = true } : column;
        var sites = request.Share<IReadOnlyList<ColumnSurvey>>(
            "The columns, and what kinds of cells they hold",
            [.. own.Columns.Zip(places, Discreet)]
        );
        var pooled = Pool(sites, own.Columns, request);
        int first = sites[0].Rank;
        if (!categorical.Contains(places[^1]))
            RequireOneKindOfLabel(pooled[^1], [.. sites, (request.OnlyRank ?? 0, own.Columns)]);

        if (pooled.Where(column => column.IsWithheld).Select(column => column.Name).ToList() is [_, ..] withheld)
            request.Note(
                $"warning: {Difference.Quoted(withheld)} seems to hold names or ids at some site, so it stays there and is left out. "
                    + $"To use it, and send its values to the others, give every site --share {FlagText.List(withheld)}"
            );
        pooled = [.. pooled.Where(column => !column.IsWithheld)];

        if (pooled[^1].IsEmpty || pooled[..^1].All(column => column.IsEmpty))
            throw new InvalidDataException(
                $"{table.Name}: the label '{pooled[^1].Name}' or every other column is empty. Name the label with --label."
            );
        foreach (var empty in pooled.Where(column => column.IsEmpty))
            request.Note($"{table.Name}: column '{empty.Name}' is empty, so it is left out.");
        pooled = [.. pooled.Where(column => !column.IsEmpty)];

        ColumnUse Use(ColumnSurvey column, int index)
        {
            int place = table.Find(column.Name, $"as agent {first} has");
            if (categorical.Contains(place))
                return new(place, IsNumber: false);
            if (index == pooled.Length - 1)
                return UseOfLabel(table, request, column, place);
            return column.IsDate ? new(place, IsNumber: true, IsDate: true) : new(place, column.IsNumeric);
        }

        ColumnUse[] uses = [.. pooled.Select(Use)];
        Check(table, request, uses);
        return new(
            [.. pooled.Select(column => column.Name)],
            uses,
            SitePlaceIn(table, request),
            own.Rows,
            own.Columns.All(column => column.Numbers == own.Rows)
        )
        {
            RowsOfAllSites = pooled[^1].Numbers + pooled[^1].Texts + pooled[^1].Dates,
        };
    }

    /// <summary>Tells the other sites nothing but the columns' names, and returns those in the first site's order with their places here.</summary>
    public static (string Name, int Place)[] AgreeOnNames(Table table, DataRequest request)
    {
        string[] names = [.. PlacesInUse(table, request).Select(place => table.Columns[place])];
        List<(int, IReadOnlyList<ColumnSurvey>)> sites =
        [
            .. request.Share("The columns' names", names).Select(site => (site.Rank, site.Value.Select(Blank).ToArray())),
        ];
        return
        [
            .. Pool(sites, [.. names.Select(Blank)], request)
                .Select(column => (column.Name, table.Find(column.Name, "as the others have"))),
        ];
    }

    public RowReader Read(Table table, MissingPolicy missing) => new(table, Columns[..^1], Columns[^1], missing);

    private static ColumnSurvey Blank(string name) => new(name, 0, 0, HasFractions: false);

    private static ColumnSurvey[] Pool(
        IReadOnlyList<(int Rank, IReadOnlyList<ColumnSurvey> Columns)> sites,
        IReadOnlyList<ColumnSurvey> own,
        DataRequest request
    )
    {
        ColumnSurvey[] pooled = [.. sites[0].Columns.Select(column => Blank(column.Name))];
        foreach (var (rank, columns) in sites)
            AddSite(pooled, sites[0].Rank, columns, rank);

        // A site that joins late must fit what was agreed, and changes none of it.
        AddSite([.. pooled], sites[0].Rank, own, request.OnlyRank ?? 0);
        return pooled;
    }

    private static int? SitePlaceIn(Table table, DataRequest request) =>
        request.SiteColumn is null ? null : table.Find(request.SiteColumn, "to deal the rows by");

    /// <summary>The features' places in the table, and then the label's.</summary>
    private static int[] PlacesInUse(Table table, DataRequest request)
    {
        int? site = SitePlaceIn(table, request);
        int? named = request.Label is null ? null : table.Find(request.Label, "for the label");
        var ignored = request.Ignored.Select(name => table.Find(name, "to ignore")).ToHashSet();
        int[] free = [.. Enumerable.Range(0, table.Columns.Count).Where(place => place != site && !ignored.Contains(place))];
        int label = named ?? free.LastOrDefault();
        int[] places = [.. free.Where(place => place != label), label];
        if (places.Length < 2)
            throw new InvalidDataException(
                $"{table.Name} has no feature column beside the label. Separate columns by comma, semicolon or tab."
            );
        return places;
    }

    // A site that has names where the label is read as numbers would otherwise be told that all its labels are malformed.
    private static void RequireOneKindOfLabel(ColumnSurvey pooled, List<(int Rank, IReadOnlyList<ColumnSurvey> Columns)> sites)
    {
        int withNames = sites.FindIndex(site => site.Columns[^1] is { Numbers: 0, Texts: > 0 });
        int withNumbers = sites.FindIndex(site => site.Columns[^1] is { Numbers: > 0, Texts: 0 });
        if (pooled.IsNumeric && withNames >= 0 && withNumbers >= 0)
            throw new InvalidDataException(
                $"At agent {sites[withNumbers].Rank}, the label '{pooled.Name}' holds numbers, against names at agent {sites[withNames].Rank}. "
                    + "To give the classes the same names everywhere, pass --map-labels OLD=NEW,… at the sites that differ. "
                    + $"If they are different classes, pass --categorical {FlagText.List([pooled.Name])} at every site."
            );
    }

    /// <summary>Decides whether the label is a value or a class.</summary>
    private static ColumnUse UseOfLabel(Table table, DataRequest request, ColumnSurvey column, int place)
    {
        if (!column.IsNumeric)
            return new(place, IsNumber: false);
        if (request.Regression == false && column.HasFractions)
            throw new InvalidDataException(
                $"The label '{column.Name}' has fractions, so it is a value and no class. Use --loss squared, name another --label, or pass --categorical."
            );

        bool looksLikeValue = column.HasFractions || (column.HasQuantities && !table.IsAsInVersion1);
        bool isValue = request.Regression ?? looksLikeValue;
        if (isValue && request.Regression is null && !column.HasFractions)
            request.Note(
                $"The label '{column.Name}' has many different whole numbers, so it is a value to predict. For classes, pass --categorical."
            );
        return new(place, isValue, NamedByValue: !isValue);
    }

    /// <summary>Refuses cells that cannot be used, and remarks on columns that look like ids.</summary>
    private static void Check(Table table, DataRequest request, ColumnUse[] uses)
    {
        var faults = new ColumnFaults(table, request.Missing, request.Note) { MayIgnore = true };
        foreach (var (index, use) in uses.Index())
            faults.Check(use, isLabel: index == uses.Length - 1);
        faults.ThrowIfAny();
        foreach (var use in uses[..^1].Where(use => use.IsNumber && Discretion.IsId(table, use.Place)))
            request.Note(
                $"Column '{table.Columns[use.Place]}' has a different whole number in every row. If it is an id, leave it out with --ignore."
            );
    }

    private static void AddSite(ColumnSurvey[] pooled, int first, IReadOnlyList<ColumnSurvey> site, int rank)
    {
        static string Key(ColumnSurvey column) => Table.Loose(column.Name);
        var byName = site.ToLookup(Key);
        string[] differing =
        [
            .. pooled
                .ExceptBy(site.Select(Key), Key)
                .Concat(site.ExceptBy(pooled.Select(Key), Key))
                .Select(column => $"'{column.Name}'")
                .Take(5),
        ];
        if (differing.Length > 0)
            throw new InvalidDataException(
                $"Agents {first} and {rank} have different columns: only one has {string.Join(", ", differing)}. Give every site the same."
            );
        if (Key(site[^1]) != Key(pooled[^1]))
            throw new InvalidDataException(
                $"Agent {first}'s label is '{pooled[^1].Name}' but agent {rank}'s is '{site[^1].Name}'. Name it with --label."
            );

        foreach (ref var column in pooled.AsSpan())
        {
            string name = column.Name;
            var theirs = byName[Key(column)].OrderBy(candidate => candidate.Name != name).First();
            column = column.With(theirs);
        }
    }
}
