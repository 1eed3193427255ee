namespace TorchAdmm;

/// <summary>Carries a rule's messages to the neighbours, and theirs to the rule.</summary>
internal abstract class Links
{
    /// <summary>How many messages a synchronous agent has sent on each link.</summary>
    public virtual long Sent => long.MaxValue;

    /// <summary>Whether a neighbour has sent for a round that this agent has yet to run.</summary>
    public abstract bool IsBehind(int round);

    /// <summary>Takes charge of a frame, or returns false if it is not one that this link can have sent.</summary>
    public abstract bool TryAccept(Frame frame, Neighbour from);

    /// <summary>Hands the rule the messages that its next stage needs, waiting for them as the mode allows.</summary>
    public abstract void Deliver(int round);

    /// <summary>Sends each link's message and returns at once.</summary>
    public abstract void Post(int round, List<ByteBuffer> messages);

    /// <summary>Passes a round without an exchange, and still answers whoever needs this agent.</summary>
    public virtual void KeepAlive() { }

    /// <summary>Learns that a neighbour has restarted.</summary>
    public virtual void Forget(Neighbour neighbour) { }

    /// <summary>Starts every link afresh, from the weights that its two ends then have.</summary>
    public abstract void RestartAll();

    /// <summary>Waits until the neighbours have sent as much as this agent, as they must have before <see cref="Persist"/>.</summary>
    public virtual void AwaitInFlight(string call, int round) { }

    /// <summary>Saves or restores the numbering and the messages in flight.</summary>
    public abstract void Persist(StateArchive archive);
}
