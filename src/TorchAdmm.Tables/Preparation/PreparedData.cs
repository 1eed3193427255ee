namespace TorchAdmm.Tables;

/// <summary>A table as shards and test rows, with the schema that made them.</summary>
/// <param name="Schema">How the columns were encoded.</param>
/// <param name="Shards">Every agent's rows, or only this process's.</param>
/// <param name="Test">The test rows, if there are any.</param>
/// <param name="ClassCounts">The rows of each class in this process's table.</param>
internal sealed record PreparedData(TableSchema Schema, Partition Shards, Dataset? Test, IReadOnlyDictionary<string, long> ClassCounts)
    : IDisposable
{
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
        var plan = ColumnPlan.Make(table, request);
        bool areAlike =
            (request.Missing == MissingPolicy.Refuse || plan.IsComplete)
            && plan.SitePlace is null
            && (request.Holdout == 0 || plan.Columns[^1].IsNumber);
        var rows = areAlike
            ? RowKinds.Alike(plan.Rows)
            : RowKinds.Read(plan.Read(table, request.Missing), table, plan.SitePlace, request.Note);
        var (train, test) = rows.HoldOut(request.Holdout, request.Seed, table.IsAsInVersion1);
        var replica = new SchemaLearner(table, plan, request, train);
        var shards = Deal(rows, train, replica.Labels, request);

        using var reader = plan.Read(table, request.Missing);
        var filled = RowStore.Fill(reader, rows.Count, test.Length > 0 ? [.. shards, test] : shards, replica.Schema, request);
        var (testRows, testSites) = testTable is null
            ? (
                filled.ElementAtOrDefault(shards.Count),
                test.Length > 0 && rows.Sites is not null ? [.. test.Select(row => rows.Sites[row])] : null
            )
            : LoadTest(testTable, replica.Schema, request);
        var sites = rows.Sites is null ? null : shards.ConvertAll(shard => shard.Select(row => rows.Sites[row]).Distinct().ToList());
        var testRowsAt = testSites?.Index().ToLookup(row => row.Item, row => row.Index);
        return new(replica.Schema, new(filled.Take(shards.Count)), testRows, replica.ClassCounts)
        {
            SiteNames = sites?.ConvertAll(names => string.Join(", ", names.Take(3)) + (names.Count > 3 ? ", …" : "")),
            TestRowsOfShard = testRowsAt is null
                ? null
                : sites!.ConvertAll(names => names.SelectMany(name => testRowsAt[name]).Order().ToArray()),
        };
    }

    /// <summary>All the rows of a labelled table under a schema that is already known, and their sites if it has that column.</summary>
    public static (Dataset Rows, IReadOnlyList<string>? Sites) LoadTest(Table table, TableSchema schema, DataRequest request)
    {
        var (features, label) = RowEncoder.Bind(schema, table, withLabel: true, request.Missing, request.Note);
        int? site = request.SiteColumn is null ? null : table.TryFind(request.SiteColumn);
        var rows = RowKinds.Read(new(table, features, label, request.Missing), table, site, request.Note);
        using var reader = new RowReader(table, features, label, request.Missing);
        int[] all = [.. Enumerable.Range(0, rows.Count)];
        return (RowStore.Fill(reader, rows.Count, [all], schema, request)[0], rows.Sites);
    }

    public void Dispose()
    {
        Shards.Dispose();
        Test?.Dispose();
    }

    /// <summary>The rows of each agent in this process.</summary>
    private static List<int[]> Deal(RowKinds rows, int[] train, double[] labels, DataRequest request)
    {
        string[]? sites = rows.Sites is null ? null : [.. train.Select(row => rows.Sites[row])];
        bool isOwnTable = request.ShareWithSites is not null;
        return
        [
            .. (sites is null ? request.Partitioner : Partitioner.ByKey(sites))
                .Deal(labels, isOwnTable ? 1 : request.Agents ?? sites?.Distinct().Count() ?? Simulation.DefaultAgents, request.Seed)
                .Where((_, rank) => isOwnTable || rank == (request.OnlyRank ?? rank))
                .Select(shard => shard.Select(index => train[index]).ToArray()),
        ];
    }
}
