namespace TorchAdmm.Tables;

/// <summary>A table as shards and test rows, with the schema that made them.</summary>
/// <param name="Schema">How the columns were encoded.</param>
/// <param name="Shards">Every agent's rows, or only this process's.</param>
/// <param name="Test">The test rows, if there are any.</param>
/// <param name="ClassCounts">The rows of each class in this process's table.</param>
internal sealed record PreparedData(TableSchema Schema, Partition Shards, Dataset? Test, IReadOnlyDictionary<string, long> ClassCounts)
    : IDisposable
{
    /// <summary>
    /// Reads the table to survey it, to learn from its training rows, and to fill the shards. Only they are ever in memory.
    /// </summary>
    public static PreparedData Load(Table table, Table? testTable, DataRequest request)
    {
        TorchRuntime.Load();
        var plan = ColumnPlan.Make(table, request);
        int rows =
            request.Missing == MissingPolicy.Refuse || plan.IsComplete
                ? plan.Rows
                : CountKept(plan.Read(table, request.Missing), table, request);
        var (train, test) =
            request.Holdout > 0 ? Dataset.HoldoutRows(rows, request.Holdout, request.Seed) : ([.. Enumerable.Range(0, rows)], []);
        var learner = new SchemaLearner(table, plan, request, train);
        var schema = learner.Schema;

        var partitioner = plan.SitePlace is null ? request.Partitioner : Partitioner.ByKey(learner.Sites);
        int agents = request.ShareWithSites is not null
            ? 1
            : request.Agents ?? (plan.SitePlace is null ? Simulation.DefaultAgents : learner.Sites.Distinct().Count());
        var shards = partitioner
            .Deal(learner.Labels, agents, request.Seed)
            .Where((_, rank) => request.ShareWithSites is not null || rank == (request.OnlyRank ?? rank))
            .Select(shard => shard.Select(index => train[index]).ToArray())
            .ToList();

        using var reader = plan.Read(table, request.Missing);
        var filled = Fill(reader, rows, test.Length > 0 ? [.. shards, test] : shards, schema, request);
        return new(
            schema,
            new(filled.Take(shards.Count)),
            testTable is null ? filled.ElementAtOrDefault(shards.Count) : LoadTest(testTable, schema, request),
            learner.ClassCounts
        );
    }

    public void Dispose()
    {
        Shards.Dispose();
        Test?.Dispose();
    }

    /// <summary>All the rows of a labelled table, under a schema that is already known.</summary>
    public static Dataset LoadTest(Table table, TableSchema schema, DataRequest request)
    {
        var (features, label) = RowEncoder.Bind(schema, table, withLabel: true, request.Missing, request.Note);
        int rows = CountKept(new(table, features, label, request.Missing), table, request);
        using var reader = new RowReader(table, features, label, request.Missing);
        return Fill(
            reader,
            rows,
            [
                [.. Enumerable.Range(0, rows)],
            ],
            schema,
            request
        )[0];
    }

    private static int CountKept(RowReader reader, Table table, DataRequest request)
    {
        using (reader)
        {
            int kept = 0;
            while (reader.Next())
                kept++;
            if (kept == 0)
                throw new InvalidDataException(
                    $"Every row of {table.Name} lacks a number. Use --missing mean, or leave the empty column out with --ignore."
                );
            if (reader.Dropped > 0)
                request.Note($"{table.Name}: dropped {reader.Dropped} of {kept + reader.Dropped} rows for a missing value.");
            return kept;
        }
    }

    private static List<Dataset> Fill(RowReader reader, int rows, List<int[]> parts, TableSchema schema, DataRequest request)
    {
        double bytes =
            parts.Sum(part => (double)part.Length)
            * schema.Inputs
            * (request.DataType == ScalarType.Float64 ? sizeof(double) : sizeof(float));
        if (bytes > ByteSize.Available)
            throw new InsufficientMemoryException(
                $"The encoded table needs {ByteSize.Format(bytes)}, more than this machine has. Leave out columns with --ignore."
            );

        var destinations = new (int Part, int Place)?[rows];
        foreach (var (part, members) in parts.Index())
        {
            foreach (var (place, row) in members.Index())
                destinations[row] = (part, place);
        }

        using var scope = torch.NewDisposeScope();
        var features = parts.ConvertAll(part => torch.empty([part.Length, schema.Inputs], request.DataType));
        var labels = parts.ConvertAll(part => new double[part.Length]);
        var encoder = new RowEncoder(schema, request.Note);
        double[] inputs = new double[schema.Inputs];
        foreach (var destination in destinations)
        {
            if (!reader.Next())
                throw new InvalidDataException("The table changed while it was being read. Try again.");
            if (destination is not var (part, place))
                continue;
            encoder.EncodeFeatures(reader, inputs);
            features[part].Write((long)place * inputs.Length, inputs);
            labels[part][place] = encoder.EncodeLabel(reader);
        }

        return
        [
            .. features.Zip(labels, (x, y) =>
                new Dataset(x, torch.tensor(y).to(schema.Classes is null ? request.DataType : ScalarType.Int64))
            ),
        ];
    }
}
