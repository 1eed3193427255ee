namespace TorchAdmm.Tables;

/// <summary>Turns rows into a model's inputs and labels under a schema.</summary>
internal sealed class RowEncoder(TableSchema schema, Action<string> note)
{
    private const double Largest = 1e30;

    private readonly Dictionary<string, int>?[] _places = [.. schema.Features.Append(schema.Label).Select(Places)];
    private readonly HashSet<int> _noted = [];

    /// <summary>Finds the schema's columns in another table, by name, and prepares it for reading.</summary>
    public static (ColumnUse[] Features, ColumnUse? Label) Bind(
        TableSchema schema,
        Table table,
        bool withLabel,
        MissingPolicy missing,
        Action<string> note
    )
    {
        ColumnUse Use(ColumnSchema column) =>
            new(
                table.Find(column.Name, "that the model needs"),
                IsNumber: column.Categories is null,
                NamedByValue: ReferenceEquals(column, schema.Label)
                    && column.Categories?.All(name => NumberText.Format(NumberText.Parse(name, '.')) == name) == true,
                column.IsDate
            );

        ColumnUse[] features = [.. schema.Features.Select(Use)];
        ColumnUse? label = withLabel ? Use(schema.Label) : null;
        table.Survey([.. features.Append(label ?? default).Where(use => use.IsNumber || use.NamedByValue).Select(use => use.Place)]);
        var faults = new ColumnFaults(table, missing, note);
        foreach (var (use, column) in features.Zip(schema.Features))
        {
            table.Assume(use.Place, column.DateOrder);
            faults.Check(use, isLabel: false);
        }

        if (label is not null)
            faults.Check(label.Value, isLabel: true);
        faults.ThrowIfAny();
        return (features, label);
    }

    public void EncodeFeatures(RowReader row, Span<double> inputs)
    {
        inputs.Clear();
        for (int i = 0, next = 0; i < schema.Features.Count; next += schema.Features[i++].Categories?.Count ?? 1)
        {
            if (schema.Features[i].Categories is null)
                inputs[next] = Scale(row, i, schema.Features[i]);
            else if (Find(row, i) is int category)
                inputs[next + category] = 1;
            else if (_noted.Add(i))
                note($"{row.Where(i)}: '{row.Categories[i]}' is not in the training rows. Such values count as none of the known ones.");
        }
    }

    public double EncodeLabel(RowReader row)
    {
        int last = schema.Features.Count;
        return schema.Classes is null
            ? Scale(row, last, schema.Label)
            : Find(row, last)
                ?? throw new InvalidDataException(
                    $"{row.Where(last)}: the class '{row.Categories[last]}' is not in the training data. Correct it or remove the row."
                );
    }

    private static double Scale(RowReader row, int index, ColumnSchema column)
    {
        double value = ((double.IsNaN(row.Numbers[index]) ? column.Mean : row.Numbers[index]) - column.Shift) / column.Scale;
        return Math.Abs(value) <= Largest
            ? value
            : throw new InvalidDataException($"{row.Where(index)}: the number is too large to compute with. Correct it.");
    }

    // An exact spelling wins. Otherwise case does not matter, since spreadsheets turn true into TRUE.
    private static Dictionary<string, int>? Places(ColumnSchema column)
    {
        var places = column.Categories?.Index().ToDictionary(category => category.Item, category => category.Index);
        foreach (
            var alike in column.Categories?.Index().GroupBy(category => category.Item.ToUpperInvariant()).Where(group => group.Count() == 1)
                ?? []
        )
            places!.TryAdd(alike.Key, alike.First().Index);
        return places;
    }

    private int? Find(RowReader row, int index) =>
        _places[index]!.TryGetValue(row.Categories[index], out int place)
        || _places[index]!.TryGetValue(row.Categories[index].ToUpperInvariant(), out place)
            ? place
            : null;
}
