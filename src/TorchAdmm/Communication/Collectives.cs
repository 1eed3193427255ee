namespace TorchAdmm;

/// <summary>Names a gathering, and one reduction within it.</summary>
internal readonly record struct CollectiveTag(long Gathering, long Item);

/// <summary>An optimizer, as far as it can take steps without a gradient so that agents whose loops are longer need not wait.</summary>
internal interface ICompanion
{
    int Round { get; }

    void StepIdle();

    /// <summary>In tolerant mode, takes a neighbour's round and weights if it has fallen far behind.</summary>
    void CatchUp();
}

/// <summary>Calls the agents together for the few things that concern them all: starting, measuring and finishing.</summary>
internal sealed class Collectives(Session session)
{
    /// <summary>The round of a gathering that follows training, which agents may reach after different numbers of rounds.</summary>
    public const int AfterTraining = int.MaxValue;

    private CallBoard Calls => session.Mailbox.Calls;

    private TolerantGatherings Tolerant => field ??= new(session, (PulsedPresence)session.Presence!, session.Admission!);

    /// <summary>The number of the synchronous gathering that this agent entered last.</summary>
    public long Last { get; private set; } = -1;

    /// <summary>Does a task with the others. Every agent must call this at the same points. Tolerant ones may run the task again.</summary>
    /// <param name="round">This agent's round, or <see cref="AfterTraining"/>.</param>
    /// <param name="call">What the user would say it is doing.</param>
    /// <param name="task">What to do with those who have come. It must hold a reduction, so that none is done before all have begun.</param>
    /// <param name="mayBeUneven">Whether agents may have taken different numbers of steps, as in a user's own loop.</param>
    public void Run(int round, string call, Action<Gathering> task, bool mayBeUneven = false)
    {
        if (!session.IsTolerant)
        {
            task(mayBeUneven ? Meet(round, call, keepsCompany: true) : Convene(round, call));
            return;
        }

        Calls.KeepsCompany = round == AfterTraining;
        try
        {
            Tolerant.Run(round, call, task);
        }
        finally
        {
            Calls.KeepsCompany = false;
        }
    }

    /// <summary>Gathers all the agents, over the graph's own spanning tree.</summary>
    public Gathering Convene(int round, string call)
    {
        Discard(before: ++Last);
        Calls.Enter(new(session, call, new(Last, Message: 0, round, Calls.KeepsCompany ? (byte)1 : (byte)0)));
        var tree = session.Settings.Topology.SpanningTree;
        var parent = session.Find(tree[session.Rank]);
        var children = Array.FindAll(session.Neighbours, neighbour => tree[neighbour.Rank] == session.Rank);
        return new(session, new(Last, 0), parent, children, session.Settings.Topology.Everyone, roll: null);
    }

    /// <summary>
    /// As <see cref="Convene"/>, for agents that may have taken different numbers of steps. It then brings every optimizer on this peer
    /// group to the same round, so a result never depends on who had to wait.
    /// </summary>
    /// <param name="round">This agent's round.</param>
    /// <param name="call">What the user would say it is doing.</param>
    /// <param name="keepsCompany">Whether to take steps meanwhile for agents that are still training.</param>
    public Gathering Meet(int round, string call, bool keepsCompany)
    {
        Gathering gathering;
        int[] lastRounds;
        Calls.KeepsCompany = keepsCompany;
        try
        {
            gathering = Convene(round, call);
            int[] own = [.. session.Mailbox.Sessions.Select(other => other is { IsTolerant: false, Companion: { } it } ? it.Round : -1)];
            lastRounds = gathering.Reduce(own, (left, right) => Math.Min(left, right) < 0 ? -1 : Math.Max(left, right));
        }
        finally
        {
            Calls.KeepsCompany = false;
        }

        foreach (var (other, last) in session.Mailbox.Sessions.Zip(lastRounds))
        {
            while (other?.Companion?.Round < last)
                other.Companion.StepIdle();
        }

        return gathering;
    }

    /// <summary>Takes a step for any optimizer on this peer group whose neighbours need one, and returns whether it did.</summary>
    public bool TryKeepCompany()
    {
        bool stepped = false;
        foreach (var other in Calls.KeepsCompany ? session.Mailbox.Sessions : [])
        {
            if (other is { Companion: { } companion, Links: { } links } && links.IsBehind(companion.Round))
            {
                companion.StepIdle();
                stepped = true;
            }
        }

        return stepped;
    }

    /// <summary>Releases what is left of earlier gatherings.</summary>
    public void Discard(long before)
    {
        foreach (var agent in session.Contacts)
        {
            foreach (var stale in agent.Collective.FindAll(frame => frame.Prefix<CollectiveTag>().Gathering < before))
            {
                agent.Collective.Remove(stale);
                stale.Release();
            }
        }
    }
}
