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
    private TrainingOptions _options = new();
    private IReadOnlyList<byte[]> _remembered = [];

    public PeerGroup Peers => peers;

    public string? RunId => runId;

    /// <summary>The ranks of an MPI job share a terminal, so only the first speaks.</summary>
    public bool Reports => runId is not null || peers.Rank == 0;

    public bool Succeeded { get; set; }

    public IReadOnlyList<byte[]> Agreements => [.. _open.Select(rendezvous => rendezvous.Result)];

    /// <param name="options">How to wait for the others.</param>
    /// <param name="saved">What they had agreed, if the run resumes.</param>
    public void Prepare(TrainingOptions options, SavedHeader? saved)
    {
        _options = options;
        _remembered = saved?.Agreements ?? [];
    }

    public IReadOnlyDictionary<int, byte[]> Share(byte[] entry, Topology topology) =>
        Meet(new Description().Add(Source, "a table for each agent"), entry, topology);

    /// <summary>Fails on every agent unless all describe their problem alike.</summary>
    public void Agree(Description problem, Topology topology) => Meet(problem, [], topology);

    public void Dispose()
    {
        _open.ForEach(rendezvous => rendezvous.Dispose());

        // A rank that has failed waits just long enough for the others to report the same failure. Its exit then ends the job.
        if (!Succeeded && peers is MpiPeers mpi)
            mpi.Patience = TimeSpan.FromSeconds(peers.IsInHurry ? 1 : 3);
        peers.Dispose();
    }

    private SortedDictionary<int, byte[]> Meet(Description agreed, byte[] entry, Topology topology)
    {
        _open.Add(new(peers, _options with { Topology = topology }, agreed, entry, _remembered.ElementAtOrDefault(_open.Count)));
        return _open[^1].Entries;
    }
}
