using System.Diagnostics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Finds out which agents can still be reached. Each floods the list of its neighbours that it expects, and vouches for the absence
/// of any that then fail to come. The roll is complete when everyone listed is accounted for.
/// </summary>
internal sealed class RollCall(Session session, long gathering, int round)
{
    /// <summary>Each agent's list. An absent agent lists itself.</summary>
    private readonly Dictionary<int, int[]> _lists = [];

    /// <summary>Returns a spanning tree of the agents present.</summary>
    public Dictionary<int, int> Take()
    {
        session.Poll();
        Enter(session.Rank, [.. session.Neighbours.Where(Expected).Select(neighbour => neighbour.Rank)]);
        long since = Stopwatch.GetTimestamp();
        while (!IsComplete() && Stopwatch.GetElapsedTime(since) < session.Settings.Timeout)
        {
            if (session.Collectives.TryKeepCompany())
                since = Stopwatch.GetTimestamp();
            else
                session.Wait(session.Settings.Timeout);
            session.Poll();
        }

        IEnumerable<int> Mutual(int agent) =>
            _lists[agent].Where(other => other != agent && _lists.TryGetValue(other, out int[]? list) && list.Contains(agent));
        return Graph.BreadthFirstParents(Graph.BreadthFirstParents(session.Rank, Mutual).Keys.Min(), Mutual);
    }

    private bool Expected(Neighbour neighbour) => !session.Collectives.IsAbsent(neighbour, gathering);

    private bool IsComplete()
    {
        foreach (var neighbour in session.Neighbours)
        {
            foreach (var frame in neighbour.Collective.FindAll(IsEntry))
            {
                neighbour.Collective.Remove(frame);
                if (frame.Prefix<CollectiveTag>().Item is var agent && agent >= 0 && agent < session.Settings.Topology.Agents)
                    Enter((int)agent, MemoryMarshal.Cast<byte, int>(frame.After<CollectiveTag>().Span).ToArray());
                frame.Release();
            }
        }

        foreach (int rank in _lists[session.Rank])
        {
            if (!Expected(session.Find(rank)!))
                Enter(rank, [rank]);
        }

        // An agent that died after listing its own neighbours leaves nobody to vouch for them, so give up on its word too.
        return _lists
            .Where(entry => session.Find(entry.Key) is not { } neighbour || Expected(neighbour))
            .SelectMany(entry => entry.Value)
            .All(_lists.ContainsKey);
    }

    private bool IsEntry(Frame frame) => frame.Kind == FrameKind.Present && frame.Prefix<CollectiveTag>().Gathering == gathering;

    private void Enter(int agent, int[] list)
    {
        if (!_lists.TryAdd(agent, list))
            return;
        foreach (
            var neighbour in session.Neighbours.Where(n =>
                n.Farewell is null && n.Round <= round && n.Silence < session.Settings.Tolerance!.Silence
            )
        )
            session.Send(neighbour.Rank, FrameKind.Present, new CollectiveTag(gathering, agent), MemoryMarshal.AsBytes(list.AsSpan()));
    }
}
