namespace TorchAdmm.Tables;

/// <summary>Writes a stored model's predictions for a table as CSV, a block of rows at a time.</summary>
internal sealed class TablePredictor
{
    private const int Block = 256;

    private readonly StoredModel _stored;
    private readonly Table _table;
    private readonly ColumnUse[] _features;
    private readonly int[] _kept;
    private readonly MissingPolicy _missing;
    private readonly RowEncoder _encoder;

    /// <summary>Checks every row first, so that bad input leaves no partial output.</summary>
    public TablePredictor(StoredModel stored, Table table, IEnumerable<string> keptColumns, DataRequest request)
    {
        _stored = stored;
        _table = table;
        _missing = request.Missing;
        _encoder = new(stored.Recipe.Schema, request.Note);
        _kept = [.. keptColumns.Select(name => table.Find(name, "to keep"))];
        _features = RowEncoder.Bind(Schema, table, withLabel: false, request).Features;

        double[] inputs = new double[Schema.Inputs];
        using var reader = new RowReader(table, _features, null, _missing);
        while (reader.Next())
            _encoder.EncodeFeatures(reader, inputs);
        _encoder.NoteLimited();
        if (reader.Dropped > 0)
            request.Note(
                $"{table.Name}: dropped {reader.Dropped} rows for a missing value. To tell which, copy an id to the output with --keep."
            );
    }

    private TableSchema Schema => _stored.Recipe.Schema;

    public void WriteTo(TextWriter output)
    {
        output.WriteRow([
            .. _kept.Select(place => _table.Columns[place]),
            "prediction",
            .. Schema.Classes?.Select(name => "probability_" + name) ?? [],
        ]);
        using var reader = new RowReader(_table, _features, null, _missing);
        double[] inputs = new double[Schema.Inputs];
        List<string[]> kept = [];
        do
        {
            using var scope = torch.NewDisposeScope();
            var block = torch.zeros([Block, inputs.Length], _stored.Recipe.DataType());
            for (kept.Clear(); kept.Count < Block && reader.Next(); kept.Add([.. _kept.Select(reader.Cursor.Text)]))
            {
                _encoder.EncodeFeatures(reader, inputs);
                block.Write((long)kept.Count * inputs.Length, inputs);
            }

            WriteBlock(output, block, kept);
        } while (kept.Count == Block);
    }

    private void WriteBlock(TextWriter output, Tensor block, List<string[]> kept)
    {
        using var notRecording = torch.no_grad();
        var results = _stored.Recipe.Interpret(_stored.Model.call(block));
        double[] row = new double[results.size(1)];
        foreach (var (index, cells) in kept.Index())
        {
            results.Read((long)index * row.Length, row);
            var numbers = row.Select(value =>
                _stored.Recipe.Float64 || Schema.Classes is null ? NumberText.Format(value) : FormattableString.Invariant($"{(float)value}")
            );
            output.WriteRow(
                Schema.Classes is { } classes ? [.. cells, classes[Array.IndexOf(row, row.Max())], .. numbers] : [.. cells, .. numbers]
            );
        }
    }
}
