using Microsoft.ML;

namespace TorchAdmm.ML;

/// <summary>
/// From ML.NET's data to TorchAdmm's. Features are a vector of <see cref="float"/> of known size. A Boolean or key label becomes a
/// class number from 0, and a <see cref="float"/> label a value. As in ML.NET's trainers, rows with a missing value are skipped.
/// </summary>
public static class DataViewExtensions
{
    /// <summary>All the rows as one data set, such as the test rows or one agent's own.</summary>
    public static Dataset ToDataset(
        this IDataView data,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null
    ) => new ViewRows(data, new(labelColumnName, featureColumnName, exampleWeightColumnName)).ToDataset();

    /// <summary>One shard from each agent's own view.</summary>
    public static Partition ToShards(
        this IEnumerable<IDataView> agents,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null
    ) => new(agents.Select(data => data.ToDataset(labelColumnName, featureColumnName, exampleWeightColumnName)));

    /// <summary>Deals the rows to agents.</summary>
    public static Partition ToShards(
        this IDataView data,
        Partitioner partitioner,
        int agents,
        int seed = 0,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null
    ) => new ViewRows(data, new(labelColumnName, featureColumnName, exampleWeightColumnName)).Deal(partitioner, agents, seed);

    /// <summary>One shard for each value of a column of text, keys or numbers, in order of first appearance.</summary>
    public static Partition ToShardsBySite(
        this IDataView data,
        string siteColumnName,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null
    ) => new ViewRows(data, new(labelColumnName, featureColumnName, exampleWeightColumnName, siteColumnName)).DealBySite(agents: null);

    /// <summary>
    /// Deals the rows to agents as views with all their columns. The data must give its rows in the same order each time.
    /// </summary>
    public static IReadOnlyList<IDataView> ToAgentViews(
        this IDataView data,
        Partitioner partitioner,
        int agents,
        int seed = 0,
        string labelColumnName = "Label"
    )
    {
        ArgumentNullException.ThrowIfNull(data);
        ArgumentNullException.ThrowIfNull(partitioner);
        if (new ColumnRules(ColumnKind.AllOf(data.Schema)).FaultOfLabel(labelColumnName, task: null) is { } fault)
            throw new ArgumentException(fault);
        var column = data.Schema[labelColumnName];
        List<double> labels = [];
        using (var cursor = data.GetRowCursor([column]))
        {
            var label = ViewColumns.Label(cursor, column);
            while (cursor.MoveNext())
                labels.Add(label());
        }

        return [.. partitioner.Deal([.. labels], agents, seed).Select(rows => new RowSubsetView(data, [.. rows.Order()]))];
    }
}
