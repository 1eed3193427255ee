using TorchAdmm.Mpi;

namespace TorchAdmm.Cli;

/// <summary>This process's link to the others, over which sites with their own tables agree on how to read them.</summary>
/// <param name="peers">The transport.</param>
/// <param name="runId">The run's name over NATS, or null under MPI.</param>
internal sealed class Sites(PeerGroup peers, string? runId) : IDisposable
{
    /// <summary>For an error about agents whose rows differ.</summary>
    public const string OwnTableHint = "If each site has a table of its own, give every site --partition own.";

    private static readonly Setting Source = new("source", "the source of rows") { Hint = OwnTableHint };

    private readonly List<Rendezvous> _open = [];
    private readonly List<byte[]> _agreements = [];
    private TrainingOptions _options = new();
    private IReadOnlyList<byte[]> _remembered = [];
    private Topology? _graphMetOn;

    public PeerGroup Peers => peers;

    public string? RunId => runId;

    /// <summary>The ranks of an MPI job share a terminal, so only the first speaks.</summary>
    public bool Reports => runId is not null || peers.Rank == 0;

    public bool Succeeded { get; set; }

    /// <summary>What the sites have shared that binds them, in order. A checkpoint keeps it.</summary>
    public IReadOnlyList<byte[]> Agreements => [.. _agreements];

    /// <param name="options">How to wait for the others.</param>
    /// <param name="saved">What they had agreed, if the run resumes.</param>
    public void Prepare(TrainingOptions options, SavedHeader? saved)
    {
        _options = options;
        _remembered = saved?.Agreements ?? [];
    }

    /// <summary>The others as sites with tables of their own, reached along a graph.</summary>
    public IOtherSites On(Topology topology) => new OwnTables(this, topology);

    /// <summary>Fails on every agent unless all describe their problem alike.</summary>
    public void Agree(Description problem, Topology topology) => Meet(problem, [], topology, binds: true);

    /// <summary>
    /// Tells synchronous sites that have already met this one, and so would wait in vain, that it cannot prepare its rows. The reason may
    /// quote them, and stays here.
    /// </summary>
    public void GiveUp()
    {
        if (_graphMetOn is null || _options.FaultTolerance is not null)
            return;
        using var next = new Session(peers, _options.SessionOn(_graphMetOn), new());
        next.Fail(
            $"Agent {peers.Rank} could not prepare its table, and has said why on its own screen. Mend that, and start all sites again."
        );
    }

    public void Dispose()
    {
        _open.ForEach(rendezvous => rendezvous.Dispose());

        // A rank that has failed waits just long enough for the others to report the same failure. Its exit then ends the job.
        if (!Succeeded && peers is MpiPeers mpi)
            mpi.Patience = TimeSpan.FromSeconds(peers.IsInHurry ? 1 : 3);
        peers.Dispose();
    }

    private SortedDictionary<int, byte[]> Meet(Description agreed, byte[] entry, Topology topology, bool binds)
    {
        byte[]? remembered = binds ? _remembered.ElementAtOrDefault(_agreements.Count) : null;
        var rendezvous = new Rendezvous(peers, _options with { Topology = topology }, agreed, entry, remembered);
        _open.Add(rendezvous);
        _graphMetOn = topology;
        if (binds)
            _agreements.Add(rendezvous.Result);
        return rendezvous.Entries;
    }

    private sealed class OwnTables(Sites sites, Topology topology) : IOtherSites
    {
        public int Rank => sites.Peers.Rank;

        public IReadOnlyDictionary<int, byte[]> Share(string subject, byte[] entry, bool binds) =>
            sites.Meet(new Description().Add(Source, "a table for each agent"), entry, topology, binds);

        public void TurnAway(string reason) => sites._open[^1].Leave(Farewell.TurnedAway(reason));
    }
}
