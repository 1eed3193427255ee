namespace TorchAdmm;

/// <summary>Names a gathering, and one reduction within it or one agent on its roll.</summary>
internal readonly record struct CollectiveTag(long Gathering, long Item);

/// <summary>Calls the agents together for the few things that concern them all: starting, measuring and finishing.</summary>
internal sealed class Collectives(Session session)
{
    /// <summary>The round of a gathering that follows training, which agents may reach after different numbers of rounds.</summary>
    public const int AfterTraining = int.MaxValue;

    private long _last = -1;

    /// <summary>Runs while this agent waits. It returns whether it made progress.</summary>
    public Func<bool>? WhileWaiting { get; set; }

    /// <summary>Every agent must call this at the same points. In tolerant mode, those that can be reached gather.</summary>
    public Gathering Convene(int round)
    {
        // Synchronous agents just count. An agent that rejoined has missed the count, so tolerant ones go by the round.
        _last = session.IsTolerant && _last >> 16 != round ? (long)round << 16 : _last + 1;
        foreach (var neighbour in session.Neighbours)
        {
            foreach (var stale in neighbour.Collective.FindAll(frame => frame.Prefix<CollectiveTag>().Gathering < _last))
            {
                neighbour.Collective.Remove(stale);
                stale.Release();
            }
        }

        var parents = session.IsTolerant ? new RollCall(session, _last, round).Take() : session.Settings.Topology.SpanningTree;
        return new(session, _last, parents);
    }

    /// <summary>In tolerant mode, whether a neighbour cannot be expected at a gathering.</summary>
    public bool IsAbsent(Neighbour neighbour, long gathering) =>
        neighbour.Farewell is not null
        || neighbour.Silence > session.Settings.Tolerance!.Silence
        || neighbour.Round > gathering >> 16
        || neighbour.Collective.Exists(frame => frame.Prefix<CollectiveTag>().Gathering > gathering);
}
