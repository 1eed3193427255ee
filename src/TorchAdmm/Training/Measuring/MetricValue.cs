namespace TorchAdmm;

/// <summary>One metric in one measurement.</summary>
/// <param name="Overall">The mean over all the agents' rows together.</param>
/// <param name="ByAgent">The mean over each agent's own rows, by rank. An agent that is away, or has no such rows, is left out.</param>
public sealed record MetricValue(double Overall, IReadOnlyDictionary<int, double> ByAgent);

/// <summary>A dictionary that equals another of the same entries, so that the records which hold one compare by value.</summary>
internal sealed class ValueDictionary<TKey, TValue>(IEnumerable<KeyValuePair<TKey, TValue>> entries)
    : SortedDictionary<TKey, TValue>(entries.ToDictionary())
    where TKey : notnull
{
    public static ValueDictionary<TKey, TValue> Empty { get; } = new([]);

    public override bool Equals(object? obj) => obj is ValueDictionary<TKey, TValue> other && this.SequenceEqual(other);

    public override int GetHashCode() => Count;

    public override string ToString() =>
        $"{{ {string.Join(", ", this.Select(entry => FormattableString.Invariant($"{entry.Key} = {entry.Value}")))} }}";
}
