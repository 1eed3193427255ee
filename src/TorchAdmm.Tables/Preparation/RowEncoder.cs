using System.Runtime.CompilerServices;

namespace TorchAdmm.Tables;

/// <summary>Turns rows into a model's inputs and labels under a schema.</summary>
internal sealed class RowEncoder(TableSchema schema, Action<string> note)
{
    private const double Largest = 1e30;

    private readonly Dictionary<string, int>?[] _places = [.. schema.Features.Append(schema.Label).Select(Places)];
    private readonly ColumnSchema[] _features = [.. schema.Features];
    private readonly int[] _firstInputs = FirstInputs(schema);
    private readonly HashSet<int> _noted = [];
    private readonly List<string> _limited = [];
    private string? _firstLimited;

    /// <summary>Finds the schema's columns in another table, by name, and prepares it for reading.</summary>
    public static (ColumnUse[] Features, ColumnUse? Label) Bind(TableSchema schema, Table table, bool withLabel, DataRequest request)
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
        request.Meanings.ApplyTo(table, Enumerable.Range(0, table.Columns.Count), label?.Place);
        table.Survey([.. features.Append(label ?? default).Where(use => use.IsNumber || use.NamedByValue).Select(use => use.Place)]);
        var faults = new ColumnFaults(table, request.Missing, request.Note);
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

    [MethodImpl(Kernel.Hot)]
    public void EncodeFeatures(RowReader row, Span<double> inputs)
    {
        inputs.Clear();
        for (int i = 0; i < _firstInputs.Length; i++)
        {
            var (input, value) = _features[i] is { Categories: null, Limit: null } plain
                ? (_firstInputs[i], Scale(row, i, plain))
                : Encode(row, i);
            inputs[input] = value;
        }
    }

    public void EncodeFeatures(RowReader row, SparseRows rows)
    {
        for (int i = 0; i < _firstInputs.Length; i++)
        {
            var (input, value) = Encode(row, i);
            rows.Add(input, value);
        }

        rows.EndRow();
    }

    /// <summary>Says in one line whether any number so far was beyond its column's limit.</summary>
    public void NoteLimited()
    {
        if (_firstLimited is not null)
            note(
                _limited.Count == 1 ? _firstLimited : $"{_firstLimited} Values of {Difference.Quoted(_limited[1..])} are limited likewise."
            );
    }

    public double EncodeLabel(RowReader row) =>
        TryEncodeLabel(row)
        ?? throw new InvalidDataException(
            $"{row.Where(schema.Features.Count)}: the class '{row.Categories[^1]}' is not in the training data. Correct it or remove the row."
        );

    /// <summary>Null if the schema lacks the row's class.</summary>
    public double? TryEncodeLabel(RowReader row) =>
        schema.Classes is null ? Scale(row, schema.Features.Count, schema.Label) : Find(row, schema.Features.Count);

    private static int[] FirstInputs(TableSchema schema)
    {
        int[] firsts = new int[schema.Features.Count];
        for (int i = 1; i < firsts.Length; i++)
            firsts[i] = firsts[i - 1] + (schema.Features[i - 1].Categories?.Count ?? 1);
        return firsts;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static double Scale(RowReader row, int index, ColumnSchema column)
    {
        double value = column.Scaled(double.IsNaN(row.Numbers[index]) ? column.Mean : row.Numbers[index]);
        return Math.Abs(value) <= Largest ? value : throw TooLarge(row, index);
    }

    private static InvalidDataException TooLarge(RowReader row, int index) =>
        new($"{row.Where(index)}: the number is too large to compute with. Correct it.");

    // An exact spelling wins. Otherwise case does not matter, since spreadsheets turn true into TRUE.
    private static Dictionary<string, int>? Places(ColumnSchema column)
    {
        if (column.Categories is not { } categories)
            return null;
        var places = categories.Index().ToDictionary(category => category.Item, category => category.Index);
        var byCapitals = categories.Index().GroupBy(category => category.Item.ToUpperInvariant());
        foreach (var alike in byCapitals.Where(group => group.Count() == 1))
            places.TryAdd(alike.Key, alike.First().Index);
        return places;
    }

    [MethodImpl(Kernel.Hot)]
    private (int Input, double Value) Encode(RowReader row, int i)
    {
        if (_features[i].Categories is null)
            return (_firstInputs[i], Limited(row, i, _features[i]));
        if (Find(row, i) is int category)
            return (_firstInputs[i] + category, 1);
        if (_noted.Add(i))
            note($"{row.Where(i)}: '{row.Categories[i]}' is not in the training rows. Such values count as none of the known ones.");
        return (_firstInputs[i], 0);
    }

    [MethodImpl(Kernel.Hot)]
    private double Limited(RowReader row, int i, ColumnSchema column)
    {
        double value = Scale(row, i, column);
        if (column.Limit is not { } limit || Math.Abs(value) <= limit)
            return value;
        if (_noted.Add(i))
        {
            _limited.Add(column.Name);
            _firstLimited ??= FormattableString.Invariant(
                $"{row.Where(i)}: {row.Numbers[i]:G6} is far from the other rows. The network reads this column from {column.Unscaled(-limit):G4} to {column.Unscaled(limit):G4}."
            );
        }

        return Math.CopySign(limit, value);
    }

    private int? Find(RowReader row, int index) =>
        _places[index]!.TryGetValue(row.Categories[index], out int place)
        || _places[index]!.TryGetValue(row.Categories[index].ToUpperInvariant(), out place)
            ? place
            : null;
}
