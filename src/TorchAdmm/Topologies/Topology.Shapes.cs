using System.Globalization;
using System.Numerics;

namespace TorchAdmm;

public sealed partial class Topology
{
    /// <summary>Each agent talks to the one before it and the one after it.</summary>
    public static Topology Ring(int agents) => Shape("ring", agents, i => [(i + 1) % agents]);

    /// <summary>
    /// A ring in which each agent also talks to one about √N places away, so that news goes round far sooner. If the count is odd, the
    /// last agent has no such link.
    /// </summary>
    public static Topology Chords(int agents)
    {
        Require.Between(agents, 1, MaxAgents);

        // An odd reach takes each even rank to an odd one of its own.
        int reach = (int)(1.25 * Math.Sqrt(agents)) | 1;
        int paired = agents & ~1;
        return Shape("chords", agents, i => i % 2 == 0 && i < paired ? [(i + 1) % agents, (i + reach) % paired] : [(i + 1) % agents]);
    }

    /// <summary>Agent 0 talks to everyone.</summary>
    public static Topology Star(int agents) => Shape("star", agents, _ => [0]);

    /// <summary>Everyone talks to everyone.</summary>
    public static Topology Complete(int agents) => Shape("complete", agents, i => Enumerable.Range(0, i));

    /// <summary>A grid that wraps around, as nearly square as the count allows. A prime count gives a ring.</summary>
    public static Topology Torus(int agents)
    {
        Require.Between(agents, 1, MaxAgents);
        int width = Enumerable.Range(1, (int)Math.Sqrt(agents)).Last(side => agents % side == 0);
        return Shape("torus", agents, i => [(i + width) % agents, i - i % width + (i + 1) % width]);
    }

    /// <summary>Each agent talks to those 1, 2, 4, 8, … places away around a ring.</summary>
    public static Topology Exponential(int agents) =>
        Shape("exponential", agents, i =>
            Enumerable.Range(0, BitOperations.Log2((uint)agents / 2) + 1).Select(k => (i + (1 << k)) % agents)
        );

    /// <summary>Each pair is linked with the given probability. Parts that come out separate are joined by one random edge each.</summary>
    public static Topology Random(int agents, double probability, int seed = 0)
    {
        Require.Between(agents, 1, MaxAgents);
        Require.AboveZeroUpToOne(probability);
        var random = RandomStream.For(seed, Purpose.Topology);
        var edges = Normalise(
            from i in Enumerable.Range(0, agents)
            from j in Enumerable.Range(0, i)
            where random.NextUnit() < probability
            select (i, j)
        );

        var parts = Graph.Components(Graph.Adjacency(agents, edges));
        int AnyOf(int[] part) => part[random.NextBelow(part.Length)];
        var bridges = Enumerable.Range(1, parts.Count - 1).Select(i => (AnyOf(parts[i]), AnyOf(parts[random.NextBelow(i)])));
        return new("random", agents, edges.Concat(bridges));
    }

    /// <summary>A graph of your own. An edge may be listed twice, or in both directions.</summary>
    /// <exception cref="ArgumentException">An edge is a loop or names an unknown agent, or the graph is not connected.</exception>
    public static Topology FromEdges(int agents, IEnumerable<(int First, int Second)> edges)
    {
        ArgumentNullException.ThrowIfNull(edges);
        return new(
            Custom,
            agents,
            edges.Select(edge =>
                edge.First != edge.Second && (uint)edge.First < agents && (uint)edge.Second < agents
                    ? edge
                    : throw new ArgumentException($"The edge {edge} must join two different agents from 0 to {agents - 1}.")
            )
        );
    }

    /// <summary>Reads a file with one edge a line, as <c>i j</c> or <c>i,j</c>. Blank lines and <c>#</c> comments are skipped.</summary>
    /// <param name="path">The file, of at most 64 MB.</param>
    /// <param name="agents">The number of agents. By default, one more than the highest rank in the file.</param>
    /// <exception cref="InvalidDataException">A line is not an edge.</exception>
    public static Topology Load(string path, int? agents = null)
    {
        if (new FileInfo(path).Length > 64_000_000)
            throw new InvalidDataException($"{path} is larger than the 64 MB allowed for an edge list. Check the path.");

        static int? Rank(string text) => ushort.TryParse(text, CultureInfo.InvariantCulture, out ushort rank) ? rank : null;
        List<(int, int)> edges = [];
        foreach (var (index, line) in File.ReadLines(path).Index())
        {
            string[] cells = line.Split('#')[0].Split([' ', '\t', ',', ';'], StringSplitOptions.RemoveEmptyEntries);
            if (cells.Length == 2 && Rank(cells[0]) is int first && Rank(cells[1]) is int second)
                edges.Add((first, second));
            else if (cells.Length > 0)
                throw new InvalidDataException($"{path}, line {index + 1}: expected two ranks counted from 0, such as '0 1'.");
        }

        return FromEdges(agents ?? edges.Select(edge => Math.Max(edge.Item1, edge.Item2) + 1).DefaultIfEmpty(1).Max(), edges);
    }

    private static Topology Shape(string name, int agents, Func<int, IEnumerable<int>> linksOf)
    {
        Require.Between(agents, 1, MaxAgents);
        return new(name, agents, Enumerable.Range(0, agents).SelectMany(linksOf, (i, j) => (i, j)));
    }
}
