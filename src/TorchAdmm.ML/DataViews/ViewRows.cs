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

    public ViewRows(IDataView data, ViewColumns names, Action? checkCancellation = null)
    {
        ArgumentNullException.ThrowIfNull(data);
        DataViewSchema.Column? Optional(string? name) => name is null ? null : ViewColumns.Find(data, name);
        var features = ViewColumns.Find(data, names.FeatureName);
        var label = ViewColumns.Find(data, names.LabelName);
        var weight = Optional(names.WeightName);
        var site = Optional(names.SiteName);
        int width =
            features.Type is VectorDataViewType { IsKnownSize: true } vector && vector.ItemType.Equals(NumberDataViewType.Single)
                ? vector.Size
                : throw new ArgumentException(
                    $"The features '{features.Name}' are {features.Type}, and must be a vector of Single of known size. Use Concatenate."
                );
        if (weight?.Type.Equals(NumberDataViewType.Single) == false)
            throw new ArgumentException($"The weights '{names.WeightName}' are {weight.Value.Type}, and must be Single. Use ConvertType.");
        _features = new(features, width);
        _hasClasses = !label.Type.Equals(NumberDataViewType.Single);

        using var cursor = data.GetRowCursor(new[] { features, label, weight, site }.OfType<DataViewSchema.Column>());
        Read(cursor, features, label, weight, site, data.GetRowCount() ?? 0, checkCancellation);
        if (_labels.Count == 0)
            throw new ArgumentException(
                $"The data has no row to train on; {Skipped} were skipped for missing values. Use ReplaceMissingValues."
            );
    }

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
            if (!VectorMath.IsFinite(row.GetValues()) || !float.IsFinite(value) || !float.IsFinite(rowWeight) || rowWeight <= 0)
            {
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
