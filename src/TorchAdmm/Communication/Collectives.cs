namespace TorchAdmm;

/// <summary>Names a gathering, and one reduction within it or one agent on its roll.</summary>
internal readonly record struct CollectiveTag(long Gathering, long Item);

/// <summary>An optimizer, as far as it can take steps without a gradient so that agents whose loops are longer need not wait.</summary>
internal interface ICompanion
{
    int Round { get; }

    void StepIdle();
}

/// <summary>Calls the agents together for the few things that concern them all: starting, measuring and finishing.</summary>
internal sealed class Collectives(Session session)
{
    /// <summary>The round of a gathering that follows training, which agents may reach after different numbers of rounds.</summary>
    public const int AfterTraining = int.MaxValue;

    private CallBoard Calls => session.Mailbox.Calls;

    /// <summary>The number of the gathering that this agent entered last.</summary>
    public long Last { get; private set; } = -1;

    /// <summary>Every agent must call this at the same points. In tolerant mode, those that can be reached gather.</summary>
    /// <param name="round">This agent's round.</param>
    /// <param name="call">What the user would say it is doing.</param>
    public Gathering Convene(int round, string call)
    {
        // Synchronous agents just count. An agent that rejoined has missed the count, so tolerant ones go by the round.
        Last = session.IsTolerant && Last >> 16 != round ? (long)round << 16 : Last + 1;
        foreach (var neighbour in session.Neighbours)
        {
            foreach (var stale in neighbour.Collective.FindAll(frame => frame.Prefix<CollectiveTag>().Gathering < Last))
            {
                neighbour.Collective.Remove(stale);
                stale.Release();
            }
        }

        if (session.IsTolerant)
            return new(session, Last, new RollCall(session, Last, round).Take());
        Calls.Enter(new(session, call, new(Last, Message: 0, round, Calls.KeepsCompany ? (byte)1 : (byte)0)));
        return new(session, Last, session.Settings.Topology.SpanningTree);
    }

    /// <summary>
    /// As <see cref="Convene"/>, for agents that may have taken different numbers of steps. Synchronous ones then bring every
    /// optimizer on this peer group to the same round, so a result never depends on who had to wait.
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
            if (session.IsTolerant)
                return gathering;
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

    /// <summary>In tolerant mode, whether a neighbour cannot be expected at a gathering.</summary>
    public bool IsAbsent(Neighbour neighbour, long gathering) =>
        neighbour.Farewell is not null
        || neighbour.Silence > session.Settings.Tolerance!.Silence
        || neighbour.Round > gathering >> 16
        || neighbour.Collective.Exists(frame => frame.Prefix<CollectiveTag>().Gathering > gathering);
}
