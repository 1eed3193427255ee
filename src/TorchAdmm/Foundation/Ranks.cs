namespace TorchAdmm;

/// <summary>Agents' ranks in ascending order. It equals another of the same ranks, so that the records which hold one compare by value.</summary>
internal sealed class Ranks(IEnumerable<int> ranks) : System.Collections.ObjectModel.ReadOnlyCollection<int>([.. ranks.Order()])
{
    public static Ranks None { get; } = new([]);

    /// <summary>As in "agent 2" or "agents 0 to 4, 6 and 7".</summary>
    public static string InWords(IEnumerable<int> ranks)
    {
        const int MostParts = 12;
        int[] all = [.. ranks.Order()];
        string[] parts =
        [
            .. all.Index()
                .GroupBy(entry => entry.Item - entry.Index, entry => $"{entry.Item}")
                .SelectMany(run => run.Count() > 3 ? [$"{run.First()} to {run.Last()}"] : run.ToArray()),
        ];
        parts = parts.Length > MostParts ? [.. parts[..MostParts], $"others, {all.Length} in all"] : parts;
        return parts switch
        {
            [] => "no agent",
            [var only] => (all.Length == 1 ? "agent " : "agents ") + only,
            _ => $"agents {string.Join(", ", parts[..^1])} and {parts[^1]}",
        };
    }

    /// <summary>Those of so many agents that are not among these.</summary>
    public Ranks Others(int agents) => Count == agents ? None : new(Enumerable.Range(0, agents).Except(this));

    public override bool Equals(object? obj) => obj is Ranks other && this.SequenceEqual(other);

    public override int GetHashCode() => Count;

    public override string ToString() => string.Join(' ', this);
}
