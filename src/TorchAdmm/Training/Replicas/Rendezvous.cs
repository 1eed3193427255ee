namespace TorchAdmm;

/// <summary>
/// Gives every agent a small entry from each that starts the run. It stays open meanwhile, to tell an agent that joins later what the
/// entries were.
/// </summary>
internal sealed class Rendezvous : IDisposable
{
    private readonly Session _session;

    /// <param name="peers">This agent's link to the others.</param>
    /// <param name="options">The graph, and how long to wait.</param>
    /// <param name="agreed">What all agents must have alike.</param>
    /// <param name="entry">This agent's entry.</param>
    /// <param name="remembered">The <see cref="Result"/> from before a tolerant run was stopped. It holds, though other agents may be there now.</param>
    /// <param name="backOffs">How often this agent's run has begun again.</param>
    public Rendezvous(
        PeerGroup peers,
        TrainingOptions options,
        Description agreed,
        byte[] entry,
        byte[]? remembered = null,
        Func<int>? backOffs = null
    )
    {
        var settings = options.SessionOn(options.TopologyFor(peers.Agents)) with { Resumes = options.Checkpoints is { Resume: true } };
        _session = new(peers, settings, agreed);
        try
        {
            byte[] own = [.. BitConverter.GetBytes(peers.Rank), .. BitConverter.GetBytes(entry.Length), .. entry];
            byte[] all = [];
            var welcome = _session.Handshake.Start("the start of training", communicator =>
            {
                byte[] earlier = communicator.Broadcast(remembered ?? []);
                all = earlier.Length > 0 ? earlier : communicator.Concatenate(own);
            });

            // A welcome is the result, and then one byte for the back-offs.
            if (welcome?.State is [.. var result, <= BackOff.MaxTimes and var times])
            {
                all = result;
                BackOffs = times;
                IsLate = true;
            }

            Result = all;
            Entries = Parse(Result, peers.Agents);
            _session.Handshake.Complete(() => [.. Result, (byte)(backOffs?.Invoke() ?? 0)]);
            _session.Mode.Retire();
        }
        catch
        {
            _session.Dispose();
            throw;
        }
    }

    public byte[] Result { get; }

    /// <summary>By rank. In tolerant mode some may be missing, this agent's own too.</summary>
    public SortedDictionary<int, byte[]> Entries { get; }

    /// <summary>Whether the run was already under way.</summary>
    public bool IsLate { get; }

    /// <summary>How often such a run had begun again.</summary>
    public int BackOffs { get; }

    public void Leave(Farewell farewell) => _session.Close(farewell);

    public void Dispose() => _session.Dispose();

    private static SortedDictionary<int, byte[]> Parse(ReadOnlySpan<byte> all, int agents)
    {
        const int Header = 2 * sizeof(int);
        SortedDictionary<int, byte[]> entries = [];
        while (all.Length >= Header)
        {
            int rank = BitConverter.ToInt32(all);
            int length = BitConverter.ToInt32(all[sizeof(int)..]);
            if ((uint)rank >= agents || (uint)length > all.Length - Header)
                break;
            entries[rank] = all.Slice(Header, length).ToArray();
            all = all[(Header + length)..];
        }

        return all.IsEmpty && entries.Count > 0 ? entries : throw new PeerException("A peer sent a malformed list of the agents.");
    }
}
