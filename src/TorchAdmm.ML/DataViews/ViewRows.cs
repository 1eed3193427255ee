using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>A view's usable rows, read once into memory.</summary>
internal sealed class ViewRows
{
    private readonly FeatureRows _features;
    private readonly List<float> _labels = [];
    private readonly List<float> _weights = [];
    private readonly List<string> _sites = [];
    private readonly bool _hasClasses;
    private Lack? _lack;

    public ViewRows(IDataView data, ViewColumns names, LearningTask? task = null, Action? checkCancellation = null)
    {
        ArgumentNullException.ThrowIfNull(data);
        names.RequireIn(data, task);
        DataViewSchema.Column? Optional(string? name) => name is null ? null : data.Schema[name];
        var features = data.Schema[names.FeatureName];
        var label = data.Schema[names.LabelName];
        var weight = Optional(names.WeightName);
        var site = Optional(names.SiteName);
        _features = new(features, ((VectorDataViewType)features.Type).Size);
        _hasClasses = !label.Type.Equals(NumberDataViewType.Single);

        using var cursor = data.GetRowCursor(new[] { features, label, weight, site }.OfType<DataViewSchema.Column>());
        Read(cursor, features, label, weight, site, data.GetRowCount() ?? 0, checkCancellation);
        if (_labels.Count == 0)
            throw new ArgumentException(WhyNoRowIsLeft(names));
        if (task == LearningTask.Multiclass && label.Type is KeyDataViewType { Count: < 2 })
            throw new ArgumentException(
                $"The label '{label.Name}' has only one class, so there is nothing to learn. Fit MapValueToKey on rows that have all the classes."
            );
    }

    private enum Lack
    {
        Features,
        Label,
        Weight,
    }

    /// <summary>The rows that had a missing value.</summary>
    public int Skipped { get; private set; }

    public Dataset ToDataset()
    {
        TorchRuntime.Load();
        using var scope = torch.NewDisposeScope();
        return _features.ToDataset(
            FeatureRows.Vector(_labels).to(_hasClasses ? ScalarType.Int64 : ScalarType.Float32),
            _weights.Count > 0 ? FeatureRows.Vector(_weights) : null
        );
    }

    public Partition Deal(Partitioner partitioner, int agents, int seed)
    {
        ArgumentNullException.ThrowIfNull(partitioner);
        using var all = ToDataset();
        return partitioner.Split(all, agents, seed);
    }

    public Partition DealBySite(int? agents) => Deal(Partitioner.ByKey(_sites), agents ?? _sites.Distinct().Count(), seed: 0);

    /// <summary>The places of the rows, by the value of the site column.</summary>
    public ILookup<string, int> RowsBySite() => _sites.Index().ToLookup(row => row.Item, row => row.Index);

    public int AgentsAtMost(int wanted) => Math.Min(wanted, _labels.Count);

    private string WhyNoRowIsLeft(ViewColumns names) =>
        _lack switch
        {
            Lack.Features =>
                $"No row is left to train on, since '{names.FeatureName}' has NaN or infinity. Use ReplaceMissingValues(\"{names.FeatureName}\").",
            Lack.Label =>
                $"No row is left to train on, since the label '{names.LabelName}' is missing. Check the column that it is loaded from, "
                    + "and that any MapValueToKey was fitted on these classes.",
            Lack.Weight =>
                $"No row is left to train on, since the weight '{names.WeightName}' is missing or not above 0. Leave out exampleWeightColumnName.",
            _ => "The data has no rows. Check the file that it is loaded from, and any filter or split before the trainer.",
        };

    private void Read(
        DataViewRowCursor cursor,
        DataViewSchema.Column features,
        DataViewSchema.Column label,
        DataViewSchema.Column? weight,
        DataViewSchema.Column? site,
        long expectedRows,
        Action? checkCancellation
    )
    {
        VBuffer<float> row = default;
        var readFeatures = cursor.GetGetter<VBuffer<float>>(features);
        var readLabel = ViewColumns.Label(cursor, label);
        var readWeight = weight is null ? null : ViewColumns.Getter(cursor, weight.Value, (float value) => value);
        var readSite = site is null ? null : ViewColumns.Site(cursor, site.Value);
        while (cursor.MoveNext())
        {
            var value = (float)readLabel();
            var rowWeight = readWeight?.Invoke() ?? 1;
            if (cursor.Position % 1024 == 0)
                checkCancellation?.Invoke();
            readFeatures(ref row);
            Lack? lack =
                !float.IsFinite(value) ? Lack.Label
                : !float.IsFinite(rowWeight) || rowWeight <= 0 ? Lack.Weight
                : !VectorMath.IsFinite(row.GetValues()) ? Lack.Features
                : null;
            if (lack is not null)
            {
                // A row that lacks only features is one that a remedy can save.
                _lack = _lack == Lack.Features ? _lack : lack;
                Skipped += rowWeight == 0 ? 0 : 1;
                continue;
            }

            _features.Add(row, expectedRows);
            _labels.Add(value);
            if (readWeight is not null)
                _weights.Add(rowWeight);
            if (readSite is not null)
                _sites.Add(readSite());
        }
    }
}
