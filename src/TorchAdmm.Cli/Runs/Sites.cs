using TorchAdmm.Mpi;

namespace TorchAdmm.Cli;

/// <summary>This process's link to the others, over which sites with their own tables agree on how to read them.</summary>
internal sealed class Sites(PeerGroup peers, AdmmOptions options) : IDisposable
{
    private readonly List<Census> _open = [];

    public PeerGroup Peers => peers;

    public bool Succeeded { get; set; }

    public IReadOnlyList<byte[]> Share(byte[] entry, Topology topology) =>
        Meet(new Description().Add("the source of rows", "a table for each agent"), entry, topology);

    /// <summary>Fails on every agent unless all describe their problem alike.</summary>
    public void Agree(Description problem, Topology topology) => Meet(problem, [], topology);

    public void Dispose()
    {
        _open.ForEach(census => census.Dispose());

        // A rank that has failed waits just long enough for the others to report the same failure. Its exit then ends the job.
        if (!Succeeded && peers is MpiPeers mpi)
            mpi.Patience = TimeSpan.FromSeconds(3);
        peers.Dispose();
    }

    private IReadOnlyList<byte[]> Meet(Description agreed, byte[] entry, Topology topology)
    {
        _open.Add(new(peers, options with { Topology = topology }, agreed, entry));
        return _open[^1].Entries;
    }
}
