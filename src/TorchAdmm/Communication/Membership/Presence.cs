namespace TorchAdmm;

/// <summary>Who is there in a tolerant session, and so who this agent's neighbours are for now.</summary>
internal abstract class Presence(Session session)
{
    private (Neighbour Agent, bool WasPresent)[]? _watched;

    /// <summary>The graph's neighbours that are present, and those across any gaps that it closes.</summary>
    public Neighbour[] Neighbours { get; private set; } = [];

    /// <summary>Those whose presence decides who the neighbours are.</summary>
    public IEnumerable<Neighbour> Watched => _watched?.Select(entry => entry.Agent) ?? [];

    /// <summary>False while an agent that has yet to answer may still turn out to be a neighbour.</summary>
    public virtual bool IsSettled => true;

    /// <summary>Whether something that was sent at a timestamp has had all the time that a living agent gets.</summary>
    public abstract bool IsOverdue(long sentAt);

    protected Session Session => session;

    public abstract bool IsPresent(Neighbour agent);

    public void Refresh()
    {
        if (_watched is null || HasAnyChanged(_watched))
            Survey();
    }

    /// <summary>Whether to look for neighbours beyond an agent.</summary>
    protected virtual bool IsGap(Neighbour agent) => !IsPresent(agent);

    protected virtual void Watch(int[] ranks) { }

    protected void Survey()
    {
        var (neighbours, watched) = session.Settings.Topology.Around(session.Rank, rank => !IsGap(session.Find(rank)!));
        _watched = [.. watched.Select(rank => session.Find(rank)!).Select(agent => (agent, IsPresent(agent)))];
        Neighbours = [.. _watched.Where(entry => entry.WasPresent && neighbours.Contains(entry.Agent.Rank)).Select(entry => entry.Agent)];
        var missing = _watched.Where(entry => !entry.WasPresent).Select(entry => entry.Agent.Rank);
        session.Mailbox.Status.Attendance = new(new(Neighbours.Select(agent => agent.Rank)), new(missing));
        Watch(watched);
    }

    private bool HasAnyChanged((Neighbour Agent, bool WasPresent)[] watched)
    {
        foreach (var (agent, wasPresent) in watched)
        {
            if (IsPresent(agent) != wasPresent)
                return true;
        }

        return false;
    }
}

/// <summary>A simulation has no clock but its rounds, and knows who is dead.</summary>
internal sealed class SimulatedPresence(Session session, FaultyPeers peers) : Presence(session)
{
    public override bool IsPresent(Neighbour agent) => !peers.IsKnownDead(agent.Rank);

    public override bool IsOverdue(long sentAt) => true;
}
