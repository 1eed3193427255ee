namespace TorchAdmm.Tables;

/// <summary>A table as shards and test rows, with the schema that made them.</summary>
/// <param name="Schema">How the columns were encoded.</param>
/// <param name="Shards">Every agent's rows, or only this process's.</param>
/// <param name="Test">The test rows, if there are any.</param>
/// <param name="ClassCounts">The rows of each class in this process's table.</param>
internal sealed record PreparedData(TableSchema Schema, Partition Shards, Dataset? Test, IReadOnlyDictionary<string, long> ClassCounts)
    : IDisposable
{
    /// <summary>Tells this process's table from another, in words that give away none of its rows. Empty under privacy.</summary>
    public string Identity { get; private init; } = "";

    /// <summary>The labelled rows of the table, or of the tables of all the sites that started the run. Null if those were not told.</summary>
    public long? RowsOfAllSites { get; private init; }

    /// <summary>If rows were dealt by a column, what it says for each agent in this process.</summary>
    public IReadOnlyList<string>? SiteNames { get; private init; }

    /// <summary>If the test rows have that column too, the places among them of each such agent's own.</summary>
    public IReadOnlyList<int[]>? TestRowsOfShard { get; private init; }

    /// <summary>
    /// Passes over the table to survey it, to learn from its training rows, and to fill the shards. Only they are ever in memory.
    /// </summary>
    public static PreparedData Load(Table table, Table? testTable, DataRequest request)
    {
        TorchRuntime.Load();
        if (request.Ledger is not null || request.PublicSchema is not null)
            return GivenSchema.Load(table, testTable, request);
        var plan = ColumnPlan.Make(table, request);
        bool areAlike =
            (request.Missing == MissingPolicy.Refuse || plan.IsComplete)
            && plan.SitePlace is null
            && (request.Holdout == 0 || plan.Columns[^1].IsNumber);
        var rows = areAlike
            ? RowKinds.Alike(plan.Rows)
            : RowKinds.Read(plan.Read(table, request.Missing), table, plan.SitePlace, request.Note);
        request.Meanings.NoteUnusedLabels(table, plan.Columns[^1].Place, request.Note);
        new TableScreening(table, plan, request).Run(rows.Sites);
        var (train, test) = rows.HoldOut(request.Holdout, request.Seed, table.IsAsInVersion1);
        var learned = new SchemaLearner(table, plan, request, train);
        var labels = learned.Labels;
        var data = Fill(
            () => plan.Read(table, request.Missing),
            rows,
            (labels.Among(train), labels.Among(test)),
            labels,
            testTable,
            learned.Schema,
            request
        );
        return data with
        {
            RowsOfAllSites = plan.RowsOfAllSites,
            Identity = FormattableString.Invariant($"{rows.Count} rows (hash {learned.LabelHash:x8})"),
        };
    }

    /// <summary>Deals the training rows, and encodes them and the test rows.</summary>
    public static PreparedData Fill(
        Func<RowReader> open,
        RowKinds rows,
        (int[] Train, int[] Test) split,
        KnownLabels labels,
        Table? testTable,
        TableSchema schema,
        DataRequest request
    )
    {
        var (train, test) = split;
        double[] trainingLabels = [.. train.Select(row => labels.Values[row])];
        double[]? weights = ClassWeights.Of(schema, trainingLabels, request);
        var shards = Deal(rows, train, trainingLabels, request);
        using var reader = open();
        var filled = RowStore.Fill(reader, rows.Count, test.Length > 0 ? [.. shards, test] : shards, schema, request);
        var testRows = filled.ElementAtOrDefault(shards.Count);
        IReadOnlyList<string>? testSites = test.Length > 0 && rows.Sites is not null ? [.. test.Select(row => rows.Sites[row])] : null;
        if (testTable is not null)
            (testRows, testSites) = LoadTest(testTable, schema, request);

        var trained = filled
            .Take(shards.Count)
            .Select(shard => weights is null ? shard : ClassWeights.Applied(shard, weights, request.DataType));
        var data = new PreparedData(schema, new(trained), testRows, labels.ClassCounts);
        return rows.Sites is null ? data : data.WithSites(shards, rows.Sites, testSites);
    }

    /// <summary>All the rows of a labelled table under a schema that is already known, and their sites if it has that column.</summary>
    public static (Dataset Rows, IReadOnlyList<string>? Sites) LoadTest(Table table, TableSchema schema, DataRequest request)
    {
        var (features, label) = RowEncoder.Bind(schema, table, withLabel: true, request);
        int? site = request.SiteColumn is null ? null : table.TryFind(request.SiteColumn);
        var rows = RowKinds.Read(new(table, features, label, request.Missing), table, site, request.Note);
        using var reader = new RowReader(table, features, label, request.Missing);
        int[] all = [.. Enumerable.Range(0, rows.Count)];
        int[] known = request.MayLackClasses
            ? KnownLabels.Read(new(table, features, label, request.Missing), table, schema, request).Among(all)
            : all;
        return (
            RowStore.Fill(reader, rows.Count, [known], schema, request)[0],
            rows.Sites is null ? null : [.. known.Select(row => rows.Sites[row])]
        );
    }

    public void Dispose()
    {
        Shards.Dispose();
        Test?.Dispose();
    }

    /// <summary>Names each shard by the sites of its rows, and finds those sites' test rows.</summary>
    private PreparedData WithSites(List<int[]> shards, IReadOnlyList<string> siteOfRow, IReadOnlyList<string>? siteOfTestRow)
    {
        const int Shown = 3;
        var sitesOfShard = shards.ConvertAll(shard => shard.Select(row => siteOfRow[row]).Distinct().ToList());
        var named = this with
        {
            SiteNames = sitesOfShard.ConvertAll(names => string.Join(", ", names.Take(Shown)) + (names.Count > Shown ? ", …" : "")),
        };
        if (siteOfTestRow is null)
            return named;
        var testRowsAt = siteOfTestRow.Index().ToLookup(row => row.Item, row => row.Index);
        return named with
        {
            TestRowsOfShard = sitesOfShard.ConvertAll(names => names.SelectMany(name => testRowsAt[name]).Order().ToArray()),
        };
    }

    /// <summary>The rows of each agent in this process.</summary>
    private static List<int[]> Deal(RowKinds rows, int[] train, double[] labels, DataRequest request)
    {
        string[]? sites = rows.Sites is null ? null : [.. train.Select(row => rows.Sites[row])];
        bool isOwnTable = request.HasOwnTable;
        var partitioner = sites is null ? request.Partitioner : Partitioner.ByKey(sites);
        int agents = isOwnTable ? 1 : request.Agents ?? sites?.Distinct().Count() ?? Simulation.DefaultAgents;
        var dealt = partitioner.Deal(labels, agents, request.Seed);
        var here = dealt.Where((_, rank) => isOwnTable || request.OnlyRank is null || rank == request.OnlyRank);
        return [.. here.Select(shard => shard.Select(index => train[index]).ToArray())];
    }
}
