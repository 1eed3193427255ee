using System.IO.Hashing;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm.Tables;

/// <summary>Learns categories and scaling from the training rows alone. Classes come from all rows, so that each can be scored.</summary>
internal sealed class SchemaLearner
{
    private readonly ColumnSummary[] _summaries;
    private readonly Dictionary<string, long> _classCounts = [];
    private readonly XxHash32 _labelHash = new();

    public SchemaLearner(Table table, ColumnPlan plan, DataRequest request, int[] trainingRows)
    {
        _summaries = [.. plan.Columns.Select(column => new ColumnSummary { Categories = column.IsNumber ? null : [] })];
        Labels = new double[trainingRows.Length];
        string?[] classes = new string[trainingRows.Length];
        int label = plan.Columns.Length - 1;
        using var reader = plan.Read(table, request.Missing);
        for (int row = 0, next = 0; reader.Next(); row++)
        {
            string? name = _summaries[label].Categories is null ? null : AddCategory(reader, label);
            if (name is not null)
                _classCounts[name] = _classCounts.GetValueOrDefault(name) + 1;
            _labelHash.Append(name is null ? MemoryMarshal.AsBytes([reader.Numbers[label]]) : MemoryMarshal.AsBytes(name.AsSpan()));
            if (next == trainingRows.Length || trainingRows[next] != row)
                continue;

            AddTrainingRow(reader);
            Labels[next] = reader.Numbers[label];
            classes[next] = name;
            next++;
        }

        Schema = Agree(table, plan, request, trainingRows.Length);
        if (Schema.Classes?.Index().ToDictionary(entry => entry.Item, entry => (double)entry.Index) is { } places)
            Labels = [.. classes.Select(name => places.TryGetValue(name!, out double place) ? place : throw UnknownClass(table, name!))];
    }

    public TableSchema Schema { get; }

    /// <summary>How many of this table's rows, training and test, each class has.</summary>
    public IReadOnlyDictionary<string, long> ClassCounts => _classCounts;

    /// <summary>Of all the labels, in their order.</summary>
    public uint LabelHash => _labelHash.GetCurrentHashAsUInt32();

    /// <summary>Each training row's value, or its class's number.</summary>
    public double[] Labels { get; }

    private static InvalidDataException UnknownClass(Table table, string name) =>
        new(
            $"{table.Name} has the class '{name}', which none of the sites that started the run has. Give it their name for it with --map-labels, remove those rows, or start the run again with this site."
        );

    private static string Intern(HashSet<string> known, string text) =>
        known.Add(text) || !known.TryGetValue(text, out string? first) ? text : first;

    private static void Remark(ColumnSchema column, int rows, Dictionary<string, long>? counts, Action<string> note)
    {
        if (column.Categories is not { } categories)
            return;
        if ((Twins.Alike(categories) ?? Twins.Mistyped(counts ?? [])) is { } twins)
            note(
                $"warning: Column '{column.Name}' has values that are nearly the same, and they count as different: '{string.Join("', '", twins)}'. If that is a slip, correct it."
            );
        if (categories.Count > Math.Max(20, rows / 2))
            note(
                $"Column '{column.Name}' has {categories.Count} different texts in {rows} rows. If it is an id, leave it out with --ignore."
            );
    }

    [MethodImpl(Kernel.Hot)]
    private void AddTrainingRow(RowReader reader)
    {
        for (int i = 0; i < _summaries.Length; i++)
        {
            if (_summaries[i].Categories is not null)
                AddCategory(reader, i);
            else if (!double.IsNaN(reader.Numbers[i]))
                _summaries[i].Numbers = _summaries[i].Numbers.With(reader.Numbers[i]);
        }
    }

    private string AddCategory(RowReader reader, int column)
    {
        var known = _summaries[column].Categories!;
        string category = Intern(known, reader.Categories[column]);
        return known.Count <= TableLimits.Categories ? category : throw ColumnSummary.TooManyCategories(reader.Where(column));
    }

    private TableSchema Agree(Table table, ColumnPlan plan, DataRequest request, int rows)
    {
        // Sorted, so that the order of the categories says nothing about the order of the rows.
        var sites = request.Share(_summaries.Select(summary => summary.Sorted()).ToArray());
        ColumnSummary[] pooled = [.. _summaries.Select((_, i) => ColumnSummary.Pool(sites.Select(site => site.Value[i])))];
        var allPixels = table.Image is null ? null : ColumnSummary.Pool(pooled[..^1]);
        bool isLimited = request is { LimitsOutliers: true, Standardise: true } && table is TextTable { IsAsInVersion1: false };
        ColumnSchema SchemaOf(ColumnSummary summary, int index)
        {
            var use = plan.Columns[index];
            bool isFeature = index < pooled.Length - 1;

            // An image's pixels share one scale.
            var scaledBy = isFeature ? allPixels ?? summary : summary;
            var column = summary.ToSchema(
                plan.Names[index],
                request.Standardise ? scaledBy.Numbers : null,
                tamesTails: isFeature && !table.IsAsInVersion1
            );
            bool hasLimit = isLimited && isFeature && use is { IsNumber: true, IsDate: false };
            return column with
            {
                IsDate = use.IsDate,
                Limit = hasLimit ? Moments.Reach + 1 : null,
                DateOrder = use.IsDate ? table.OrderOf(use.Place) : null,
            };
        }

        ColumnSchema[] columns = [.. pooled.Select(SchemaOf)];
        Array.ForEach(columns, column => Remark(column, rows, ReferenceEquals(column, columns[^1]) ? _classCounts : null, request.Note));

        var schema = new TableSchema(columns[..^1], columns[^1], table.Image);
        if (schema.Classes is [var only])
            throw new InvalidDataException(
                $"The label '{schema.Label.Name}' is '{only}' in every row, so there is nothing to learn. Name another with --label."
            );
        if (schema.Inputs > TableLimits.Inputs)
            throw new InvalidDataException(
                $"One-hot encoding gives {schema.Inputs:N0} inputs, more than the limit of 100,000. {schema.Widest()}"
            );
        return schema;
    }
}
