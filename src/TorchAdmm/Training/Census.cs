namespace TorchAdmm;

/// <summary>
/// Gives every agent a small entry from each before training. It stays open during the run, to tell an agent that restarts
/// what the entries were.
/// </summary>
internal sealed class Census : IDisposable
{
    private readonly Session _session;

    public Census(PeerGroup peers, AdmmOptions options, Description agreed, byte[] entry)
    {
        _session = new(peers, new(options.TopologyFor(peers.Agents), options.Timeout, options.FaultTolerance, options.Logger), agreed);
        try
        {
            byte[] own = [.. BitConverter.GetBytes(peers.Rank), .. BitConverter.GetBytes(entry.Length), .. entry];
            byte[] all = _session.Handshake.Greet()
                ?? _session.Collectives.Convene(0, "the start of training").Reduce(own, (byte[] left, byte[] right) => [.. left, .. right]);
            Entries = Parse(all, peers.Agents);
            _session.Handshake.Complete(() => all);
        }
        catch
        {
            _session.Dispose();
            throw;
        }
    }

    /// <summary>By rank.</summary>
    public IReadOnlyList<byte[]> Entries { get; }

    public void Dispose() => _session.Dispose();

    private static byte[][] Parse(ReadOnlySpan<byte> all, int agents)
    {
        const int Header = 2 * sizeof(int);
        byte[][] entries = new byte[agents][];
        while (
            all.Length >= Header && BitConverter.ToUInt32(all) < agents && BitConverter.ToUInt32(all[sizeof(int)..]) <= all.Length - Header
        )
        {
            int length = BitConverter.ToInt32(all[sizeof(int)..]);
            entries[BitConverter.ToInt32(all)] = all.Slice(Header, length).ToArray();
            all = all[(Header + length)..];
        }

        return all.IsEmpty && !entries.Contains(null) ? entries : throw new PeerException("A peer sent a malformed list of the agents.");
    }
}
