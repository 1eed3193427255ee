using System.IO.Hashing;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Who talks to whom: a connected, undirected graph on agents counted from 0.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed partial class Topology : IDisplayed
{
    /// <summary>Ranks travel in 16 bits.</summary>
    internal const int MaxAgents = ushort.MaxValue;
    private const int MaxEdges = 2_000_000;

    private readonly int[][] _neighbours;
    private readonly Lazy<double> _spectralGap;

    private Topology(string name, int agents, IEnumerable<(int, int)> edges)
    {
        Require.Between(agents, 1, MaxAgents);
        Name = name;
        Edges = Normalise(edges).AsReadOnly();
        _neighbours = Graph.Adjacency(agents, Edges);
        RequireConnected();
        SpanningTree = Graph.BreadthFirstParents(0, agent => _neighbours[agent]);
        MaxDegree = _neighbours.Max(neighbours => neighbours.Length);
        Fingerprint = $"{name} ({Edges.Count} edges, {XxHash32.HashToUInt32(MemoryMarshal.AsBytes([.. Edges])):x8})";
        _spectralGap = new(() => Spectrum.Gap(this));
    }

    /// <summary>The kind of graph, such as <c>ring</c>.</summary>
    public string Name { get; }

    /// <summary>The number of agents, from 1 to 65,535.</summary>
    public int Agents => _neighbours.Length;

    /// <summary>Every link once, in order, with the lower rank first. At most 2,000,000.</summary>
    public IReadOnlyList<(int First, int Second)> Edges { get; }

    /// <summary>The most neighbours that any agent has.</summary>
    public int MaxDegree { get; }

    /// <summary>One minus the second largest eigenvalue of the Metropolis weights. Near 0, news spreads slowly.</summary>
    public double SpectralGap => _spectralGap.Value;

    internal string Fingerprint { get; }

    internal Ranks Everyone => field ??= new(Enumerable.Range(0, Agents));

    /// <summary>Each agent's parent on a shortest path to agent 0.</summary>
    internal IReadOnlyDictionary<int, int> SpanningTree { get; }

    /// <summary>An agent's neighbours, in ascending order.</summary>
    public IReadOnlyList<int> Neighbours(int agent) => _neighbours[agent].AsReadOnly();

    /// <inheritdoc/>
    public override string ToString() => $"{Name} of {Agents} agents";

    string IDisplayed.ToHtml() =>
        Html.Table(
            FormattableString.Invariant($"{this}, {Edges.Count} links, spectral gap {SpectralGap:G3}"),
            ["Agent", "Neighbours"],
            _neighbours.Select((neighbours, rank) => new object[] { rank, string.Join(", ", neighbours) })
        );

    internal int Degree(int agent) => _neighbours[agent].Length;

    internal double MetropolisWeight(int agent, int neighbour) => 1.0 / (1 + Math.Max(Degree(agent), Degree(neighbour)));

    private static (int, int)[] Normalise(IEnumerable<(int, int)> edges)
    {
        var distinct = new HashSet<(int, int)>();
        foreach (var (a, b) in edges)
        {
            if (a != b && distinct.Add((Math.Min(a, b), Math.Max(a, b))) && distinct.Count > MaxEdges)
                throw new ArgumentException("The graph has more than 2,000,000 edges. Use a sparser topology or fewer agents.");
        }

        return [.. distinct.Order()];
    }

    private void RequireConnected()
    {
        const int Shown = 8;
        var parts = Graph.Components(_neighbours);
        if (parts.Count == 1)
            return;

        static string List(int[] part) => "{" + string.Join(", ", part.Take(Shown)) + (part.Length > Shown ? ", …}" : "}");
        string named = string.Join(", ", parts.Take(Shown).Select(List)) + (parts.Count > Shown ? ", …" : "");
        throw new ArgumentException($"The graph is not connected. Its {parts.Count} parts are {named}. Add edges that join them.");
    }
}
