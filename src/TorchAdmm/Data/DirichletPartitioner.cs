namespace TorchAdmm;

internal sealed class DirichletPartitioner : Partitioner
{
    private const int Quantiles = 10;
    private readonly double _alpha;

    public DirichletPartitioner(double alpha)
    {
        Require.Positive(alpha);
        _alpha = alpha;
    }

    protected override IReadOnlyList<IReadOnlyList<int>> Assign(IReadOnlyList<double> labels, int agents, int seed)
    {
        var random = RandomStream.For(seed, Purpose.Partition);
        List<int>[] shards = [.. Enumerable.Range(0, agents).Select(_ => new List<int>())];
        foreach (int[] rows in Classes(labels))
        {
            random.Shuffle(rows.AsSpan());
            double[] logs = [.. shards.Select(_ => random.NextLogGamma(_alpha))];
            double largest = logs.Max();
            double total = logs.Sum(log => Math.Exp(log - largest));

            // Rounding at a random offset gives a rare class's rows to each agent with the right chance.
            double edge = random.NextUnit();
            for (int agent = 0, start = 0; agent < agents; agent++)
            {
                edge += rows.Length * Math.Exp(logs[agent] - largest) / total;
                int end = agent == agents - 1 ? rows.Length : Math.Min((int)edge, rows.Length);
                shards[agent].AddRange(rows[start..end]);
                start = end;
            }
        }

        var fullest = new PriorityQueue<List<int>, (int, int)>(shards.Select((shard, agent) => (shard, (-shard.Count, agent))));
        foreach (var empty in shards.Where(shard => shard.Count == 0))
        {
            fullest.TryDequeue(out var donor, out var priority);
            empty.Add(donor![^1]);
            donor.RemoveAt(donor.Count - 1);
            fullest.Enqueue(donor, (-donor.Count, priority.Item2));
        }

        Array.ForEach(shards, shard => shard.Sort());
        return shards;
    }

    // Labels that are measurements would each be a class of one row, so their deciles stand in for classes.
    private static IEnumerable<int[]> Classes(IReadOnlyList<double> labels)
    {
        var sorted = Enumerable.Range(0, labels.Count).OrderBy(row => labels[row]);
        return labels.All(double.IsInteger)
            ? sorted.GroupBy(row => labels[row]).Select(rows => rows.ToArray())
            : sorted.Chunk((labels.Count - 1) / Quantiles + 1);
    }
}
