namespace TorchAdmm.Tables;

/// <summary>Each row's label under a schema which may lack some of the classes, because they were too rare to be named.</summary>
/// <param name="Values">A row's value or its class's number, or NaN if the schema lacks its class.</param>
/// <param name="ClassCounts">How many rows each class has.</param>
internal sealed record KnownLabels(double[] Values, IReadOnlyDictionary<string, long> ClassCounts)
{
    /// <summary>Reads every row, disposes the reader, and warns of those that will be left out.</summary>
    public static KnownLabels Read(RowReader reader, Table table, TableSchema schema, DataRequest request)
    {
        using (reader)
        {
            var encoder = new RowEncoder(schema, request.Note);
            List<double> values = [];
            Dictionary<string, long> counts = [];
            while (reader.Next())
            {
                values.Add(encoder.TryEncodeLabel(reader) ?? double.NaN);
                string? name = schema.Classes is null || double.IsNaN(values[^1]) ? reader.Categories[^1] : schema.Classes[(int)values[^1]];
                if (schema.Classes is not null)
                    counts[name!] = counts.GetValueOrDefault(name!) + 1;
            }

            var labels = new KnownLabels([.. values], counts);
            labels.WarnOfUnknown(table, schema, request);
            return labels;
        }
    }

    public int[] Among(int[] rows) => Array.FindAll(rows, row => !double.IsNaN(Values[row]));

    /// <exception cref="InvalidDataException">No row is left.</exception>
    public void WarnOfUnknown(Table table, TableSchema schema, DataRequest request)
    {
        int unknown = Values.Count(double.IsNaN);
        if (unknown == 0)
            return;
        string classes = Difference.Quoted(ClassCounts.Keys.Except(schema.Classes!));
        string why =
            request.PublicSchema is not null ? "is not in --schema. Add it there, or rename it with --map-labels."
            : request.Ledger is not null ? $"is too rare to be named under privacy. {PrivateSchema.Advice}"
            : $"has under {Discretion.FewestRows} rows, so its name stays here. To send it, pass --share {FlagText.List([schema.Label.Name])}";
        if (unknown == Values.Length)
            throw new InvalidDataException($"No row of {table.Name} is left, because each of {classes} {why}");
        request.Note($"warning: {unknown:N0} of {Values.Length:N0} rows of {table.Name} are left out, because the class {classes} {why}");
    }
}
