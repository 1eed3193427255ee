using System.IO.Hashing;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm.Tables;

/// <summary>Learns categories and scaling from the training rows alone. Classes come from all rows, so that each can be scored.</summary>
internal sealed class SchemaLearner
{
    /// <summary>Logarithms are slow, so they are taken of about so many rows.</summary>
    private const int RowsForSizes = 4000;

    private readonly ColumnSummary[] _summaries;
    private readonly Dictionary<string, long> _classCounts = [];

    /// <summary>For each column whose rare categories stay at this site, how many rows have each. Null for the others.</summary>
    private readonly Dictionary<string, long>?[] _guarded;
    private readonly XxHash32 _labelHash = new();

    public SchemaLearner(Table table, ColumnPlan plan, DataRequest request, int[] trainingRows)
    {
        _summaries = [.. plan.Columns.Select(column => new ColumnSummary { Categories = column.IsNumber ? null : [] })];
        var discretion = new Discretion(table, request);
        _guarded =
        [
            .. plan.Columns.Select(column => !column.IsNumber && discretion.Guards(column.Place) ? new Dictionary<string, long>() : null),
        ];
        int label = plan.Columns.Length - 1;
        _guarded[label] = _guarded[label] is null ? null : _classCounts;
        List<double> values = [];
        List<string?> classes = [];
        var codes = new CodeWatch(plan);
        int betweenSizes = 1 + trainingRows.Length / RowsForSizes;
        bool takesSizes = request.TakesLogarithms && IsLimited(table, request);
        using var reader = plan.Read(table, request.Missing);
        for (int row = 0, next = 0; reader.Next(); row++)
        {
            string? name = _summaries[label].Categories is null ? null : AddCategory(reader, label);
            if (name is not null)
                _classCounts[name] = _classCounts.GetValueOrDefault(name) + 1;
            _labelHash.Append(name is null ? MemoryMarshal.AsBytes([reader.Numbers[label]]) : MemoryMarshal.AsBytes(name.AsSpan()));
            values.Add(reader.Numbers[label]);
            classes.Add(name);
            if (table is TextTable)
                codes.Add(reader);
            if (next == trainingRows.Length || trainingRows[next] != row)
                continue;

            AddTrainingRow(reader);
            if (takesSizes && next % betweenSizes == 0)
                AddSizes(reader);
            next++;
        }

        codes.Warn(table, request);
        Schema = Agree(table, plan, request, trainingRows.Length);
        var places = Schema.Classes?.Index().ToDictionary(entry => entry.Item, entry => (double)entry.Index);
        double PlaceOf(string? name) =>
            places!.TryGetValue(name!, out double place) ? place
            : IsRare(label, name!) ? double.NaN
            : throw UnknownClass(table, name!);
        Labels = new(places is null ? [.. values] : [.. classes.Select(PlaceOf)], _classCounts);
        Labels.WarnOfUnknown(table, Schema, request);
    }

    public TableSchema Schema { get; }

    /// <summary>Of all the labels, in their order.</summary>
    public uint LabelHash => _labelHash.GetCurrentHashAsUInt32();

    /// <summary>Those of all the rows, training and test.</summary>
    public KnownLabels Labels { get; }

    private static InvalidDataException UnknownClass(Table table, string name) =>
        new(
            $"{table.Name} has the class '{name}', which none of the sites that started the run has. Give it their name for it with --map-labels, remove those rows, or start the run again with this site."
        );

    private static bool IsLimited(Table table, DataRequest request) =>
        request is { LimitsOutliers: true, Standardise: true } && table is TextTable { IsAsInVersion1: false };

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
            if (_summaries[i].Categories is null)
            {
                if (!double.IsNaN(reader.Numbers[i]))
                    _summaries[i].Numbers = _summaries[i].Numbers.With(reader.Numbers[i]);
            }
            else if (i < _summaries.Length - 1)
            {
                string category = AddCategory(reader, i);
                if (_guarded[i] is { } counts)
                    counts[category] = counts.GetValueOrDefault(category) + 1;
            }
        }
    }

    private void AddSizes(RowReader reader)
    {
        for (int i = 0; i < _summaries.Length - 1; i++)
        {
            if (_summaries[i].Categories is null && !double.IsNaN(reader.Numbers[i]))
                _summaries[i].Sizes = _summaries[i].Sizes.With(reader.Numbers[i]);
        }
    }

    private bool IsRare(int column, string category) => _guarded[column]?[category] < Discretion.FewestRows;

    private string AddCategory(RowReader reader, int column)
    {
        var known = _summaries[column].Categories!;
        string category = Intern(known, reader.Categories[column]);
        return known.Count <= TableLimits.Categories ? category : throw ColumnSummary.TooManyCategories(reader.Where(column));
    }

    // A column that is left without any category could not be encoded, so it gets one that no cell has.
    private void NoteWhatStays(ColumnPlan plan, ColumnSummary[] pooled, Action<string> note)
    {
        string[] columns = [.. plan.Names[..^1].Where((_, i) => _guarded[i]?.Keys.Except(pooled[i].Categories!).Any() == true)];
        if (columns.Length > 0)
            note(
                $"Categories of {Difference.Quoted(columns)} with under {Discretion.FewestRows} rows stay at this site, and count as none of the known ones. "
                    + $"To send them, pass --share {FlagText.List(columns)}"
            );
        foreach (var summary in pooled[..^1].Where(summary => summary.Categories is { Count: 0 }))
            summary.Categories!.Add("(no common value)");
    }

    private TableSchema Agree(Table table, ColumnPlan plan, DataRequest request, int rows)
    {
        // Sorted, so that the order of the categories says nothing about the order of the rows.
        ColumnSummary[] own = [.. _summaries.Select((summary, i) => summary.Sorted(isKept: category => IsRare(i, category)))];
        var sites = request.Share("Each column's categories, or the moments of its numbers", own);
        ColumnSummary[] pooled = [.. _summaries.Select((_, i) => ColumnSummary.Pool(sites.Select(site => site.Value[i])))];
        NoteWhatStays(plan, pooled, request.Note);
        var allPixels = table.Image is null ? null : ColumnSummary.Pool(pooled[..^1]);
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
            bool hasLimit = IsLimited(table, request) && isFeature && use is { IsNumber: true, IsDate: false };
            return (hasLimit ? summary.Sizes.Suit(column, summary.Numbers) : column) with
            {
                IsDate = use.IsDate,
                Limit = hasLimit ? Moments.Reach + 1 : null,
                DateOrder = use.IsDate ? table.OrderOf(use.Place) : null,
            };
        }

        ColumnSchema[] columns = [.. pooled.Select(SchemaOf)];
        Array.ForEach(columns, column => Remark(column, rows, ReferenceEquals(column, columns[^1]) ? _classCounts : null, request.Note));

        var schema = new TableSchema(columns[..^1], columns[^1], table.Image);
        if (schema.Classes?.Count < 2 && _classCounts.Count > 1)
            throw new InvalidDataException(
                $"The label '{schema.Label.Name}' has under two classes with {Discretion.FewestRows} rows at any one site, and rarer names stay at home. "
                    + $"To send them, pass --share {FlagText.List([schema.Label.Name])}"
            );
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
