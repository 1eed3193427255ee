namespace TorchAdmm;

/// <summary>Deals rows to agents. Derive from it to add your own. Shards are always disjoint, complete and not empty.</summary>
public abstract class Partitioner
{
    /// <summary>Equal shards of rows picked at random.</summary>
    public static Partitioner Iid { get; } =
        new Delegated(
            (labels, agents, seed) =>
                Cut(RandomStream.For(seed, Purpose.Partition).Permutation(labels.Count), EqualSizes(labels.Count, agents))
        );

    /// <summary>Equal shards in the rows' order. The first agents take the odd rows.</summary>
    public static Partitioner Contiguous { get; } =
        new Delegated((labels, agents, _) => Cut(Enumerable.Range(0, labels.Count), EqualSizes(labels.Count, agents)));

    /// <summary>Sorts the rows by label and cuts equal shards, so that each agent sees few classes.</summary>
    public static Partitioner ByLabel { get; } =
        new Delegated(
            (labels, agents, _) => Cut(Enumerable.Range(0, labels.Count).OrderBy(row => labels[row]), EqualSizes(labels.Count, agents))
        );

    /// <summary>
    /// Splits each class in shares drawn from a Dirichlet distribution. An agent left empty gets a row of the largest shard.
    /// </summary>
    /// <param name="alpha">Above 0. Small values give each class to few agents, and large ones approach <see cref="Iid"/>.</param>
    public static Partitioner Dirichlet(double alpha) => new DirichletPartitioner(alpha);

    /// <summary>
    /// Keeps rows with equal keys together. With one agent a key, agents follow the keys' first appearance; with fewer, sizes are
    /// balanced.
    /// </summary>
    /// <param name="keys">One key a row, such as a site or a user.</param>
    public static Partitioner ByKey<TKey>(IEnumerable<TKey> keys)
    {
        int[][] groups = [.. keys.Index().GroupBy(row => row.Item, row => row.Index).Select(group => group.ToArray())];
        return new Delegated(
            (labels, agents, _) =>
            {
                if (groups.Sum(group => group.Length) != labels.Count)
                    throw new ArgumentException(
                        $"There are {groups.Sum(group => group.Length)} keys for {labels.Count} rows. Give one key a row."
                    );
                if (groups.Length < agents)
                    throw new ArgumentException(
                        $"There are only {groups.Length} different keys for {agents} agents. Use at most {groups.Length} agents."
                    );
                return groups.Length == agents ? groups : Balance(groups, agents);
            }
        );
    }

    /// <summary>Shards of exactly these sizes, in the rows' order.</summary>
    public static Partitioner BySizes(params IEnumerable<int> sizes)
    {
        int[] given = [.. sizes];
        Array.ForEach(given, size => Require.AtLeast(size, 1, nameof(sizes)));
        return new Delegated(
            (labels, agents, _) =>
                given.Length == agents && given.Sum(size => (long)size) == labels.Count
                    ? Cut(Enumerable.Range(0, labels.Count), given)
                    : throw new ArgumentException(
                        $"{given.Length} sizes add up to {given.Sum(size => (long)size)}, but there are {agents} agents and {labels.Count} rows. Make them match."
                    )
        );
    }

    /// <summary>Copies each agent's rows into a data set of its own.</summary>
    /// <exception cref="ArgumentException">The rows cannot be dealt so that every agent has some.</exception>
    public Partition Split(Dataset data, int agents, int seed = 0)
    {
        ArgumentNullException.ThrowIfNull(data);
        return new(Deal(data.LabelValues(), agents, seed).Select(data.Subset));
    }

    internal IReadOnlyList<IReadOnlyList<int>> Deal(double[] labels, int agents, int seed)
    {
        Require.Between(agents, 1, Topology.MaxAgents);
        if (agents > labels.Length)
            throw new ArgumentException(
                $"{labels.Length} rows cannot give each of {agents} agents one. Use at most {labels.Length} agents."
            );

        var shards = Assign(labels, agents, seed);
        bool[] dealt = new bool[labels.Length];
        bool TryDeal(int row)
        {
            if ((uint)row >= dealt.Length || dealt[row])
                return false;
            dealt[row] = true;
            return true;
        }

        bool isPartition =
            shards.Count == agents
            && shards.Sum(shard => (long)shard.Count) == dealt.Length
            && shards.All(shard => shard.Count > 0 && shard.All(TryDeal));
        return isPartition
            ? shards
            : throw new InvalidOperationException(
                $"{GetType().Name} must give each row to exactly one of {agents} agents, and leave none empty."
            );
    }

    /// <summary>Returns each agent's row numbers.</summary>
    /// <param name="labels">One label a row. There are at least as many rows as agents.</param>
    /// <param name="agents">The number of shards to make.</param>
    /// <param name="seed">The source of any randomness.</param>
    protected abstract IReadOnlyList<IReadOnlyList<int>> Assign(IReadOnlyList<double> labels, int agents, int seed);

    private static IEnumerable<int> EqualSizes(int rows, int agents) =>
        Enumerable.Range(0, agents).Select(agent => rows / agents + (agent < rows % agents ? 1 : 0));

    private static int[][] Cut(IEnumerable<int> rows, IEnumerable<int> sizes)
    {
        int[] all = [.. rows];
        List<int[]> shards = [];
        int start = 0;
        foreach (int size in sizes)
        {
            shards.Add(all[start..(start + size)]);
            start += size;
        }

        return [.. shards];
    }

    // Largest group first, each to the agent with the fewest rows so far.
    private static int[][] Balance(int[][] groups, int agents)
    {
        List<int>[] shards = [.. Enumerable.Range(0, agents).Select(_ => new List<int>())];
        var lightest = new PriorityQueue<int, (int Rows, int Agent)>(Enumerable.Range(0, agents).Select(agent => (agent, (0, agent))));
        foreach (int[] group in groups.OrderByDescending(group => group.Length))
        {
            int agent = lightest.Dequeue();
            shards[agent].AddRange(group);
            lightest.Enqueue(agent, (shards[agent].Count, agent));
        }

        return [.. shards.Select(shard => shard.Order().ToArray())];
    }

    private sealed class Delegated(Func<IReadOnlyList<double>, int, int, int[][]> assign) : Partitioner
    {
        protected override IReadOnlyList<IReadOnlyList<int>> Assign(IReadOnlyList<double> labels, int agents, int seed) =>
            assign(labels, agents, seed);
    }
}
