using System.Collections;

namespace TorchAdmm;

/// <summary>One data set for each agent, in order of rank. Disposing it disposes them.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed class Partition : IReadOnlyList<Dataset>, IDisposable, IDisplayed
{
    private readonly Dataset[] _shards;

    internal Partition(IEnumerable<Dataset> shards) => _shards = [.. shards];

    /// <summary>The number of agents.</summary>
    public int Count => _shards.Length;

    /// <summary>An agent's shard.</summary>
    public Dataset this[int index] => _shards[index];

    /// <inheritdoc/>
    public IEnumerator<Dataset> GetEnumerator() => _shards.AsEnumerable().GetEnumerator();

    /// <inheritdoc/>
    public void Dispose() => Array.ForEach(_shards, shard => shard.Dispose());

    /// <inheritdoc/>
    public override string ToString() => $"{Count} shards of {_shards.Min(shard => shard.Rows)} to {_shards.Max(shard => shard.Rows)} rows";

    string IDisplayed.ToHtml()
    {
        var counts = new LabelCounts(_shards);
        return Html.Table(
            ToString(),
            ["Agent", "Rows", .. counts.Names],
            _shards.Select((shard, rank) => (IEnumerable<object>)[rank, shard.Rows, .. counts.OfAgent[rank].Cast<object>()])
        );
    }

    IEnumerator IEnumerable.GetEnumerator() => GetEnumerator();
}
