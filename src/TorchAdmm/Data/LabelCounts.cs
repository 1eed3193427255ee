using static System.FormattableString;

namespace TorchAdmm;

/// <summary>How many rows of each label every agent has. Many different labels are grouped into ranges.</summary>
internal sealed class LabelCounts
{
    private const int MaxGroups = 12;
    private const int Ranges = 6;

    public LabelCounts(IReadOnlyList<Dataset> shards, IReadOnlyList<string>? classNames = null)
    {
        double[][] labels = [.. shards.Select(shard => shard.LabelValues())];
        double[] distinct = [.. labels.SelectMany(values => values).Distinct().Order()];
        double[][] groups = [.. distinct.Chunk(distinct.Length <= MaxGroups ? 1 : (distinct.Length - 1) / Ranges + 1)];
        double[] firsts = [.. groups.Select(group => group[0])];

        string Name(double label) =>
            (double.IsInteger(label) ? classNames?.ElementAtOrDefault((int)label) : null) ?? Invariant($"{label:G4}");
        Names = [.. groups.Select(group => group.Length == 1 ? Name(group[0]) : $"{Name(group[0])} to {Name(group[^1])}")];
        OfAgent =
        [
            .. labels.Select(values =>
            {
                int[] counts = new int[groups.Length];
                foreach (double label in values)
                {
                    int found = Array.BinarySearch(firsts, label);
                    int group = found >= 0 ? found : ~found - 1;
                    counts[group]++;
                }

                return counts;
            }),
        ];
    }

    public IReadOnlyList<string> Names { get; }

    public IReadOnlyList<int[]> OfAgent { get; }
}
