namespace TorchAdmm;

/// <summary>
/// All that differs between synchronous and tolerant training, above the rule. A <see cref="Session"/> chooses its mode once, and
/// everything else asks the mode.
/// </summary>
internal abstract class Mode
{
    /// <summary>Whether all agents are always there, and meet at the same rounds.</summary>
    public abstract bool IsLockstep { get; }

    public static Mode Of(Session session, PeerGroup peers) =>
        session.Settings.Patience.Tolerance switch
        {
            null => new SynchronousMode(session),
            _ when peers is FaultyPeers simulated => new SimulatedTolerantMode(session, simulated),
            _ => new TolerantMode(session),
        };

    /// <summary>Gets this agent into the session. Returns the welcome of a run that is under way, or null once its founders have done the task.</summary>
    /// <param name="call">What the user would say it is doing.</param>
    /// <param name="found">What the founders do together. In tolerant mode it may be run again.</param>
    public abstract Welcome? Enter(string call, Action<Communicator> found);

    /// <summary>Opens the session to agents that come later, if the mode has any.</summary>
    /// <param name="describe">What they need to know, or null while it must be withheld.</param>
    public virtual void Admit(Func<byte[]?> describe) { }

    /// <summary>For a session that stays open only to answer those who come later.</summary>
    public virtual void Retire() { }

    public abstract Links CreateLinks(ILinkState rule, WorkerTeam team);

    /// <inheritdoc cref="Collectives.Run"/>
    public abstract void RunCollective(int round, string call, Action<Communicator> task, bool mayBeUneven);

    /// <summary>Sees every frame from a known agent first, and acts on those that only this mode has.</summary>
    public abstract void Hear(Frame frame, Neighbour from);

    /// <summary>Learns that an agent greets a session which is already under way, as one does that has restarted.</summary>
    public virtual void HearLateGreeting(int sender) { }

    /// <summary>Whether to stop before a round because someone has cancelled.</summary>
    /// <param name="round">The round.</param>
    /// <param name="isCancelled">Whether this agent's user has.</param>
    /// <param name="roundsToReachAll">How far ahead a request must be made for every agent to hear of it in time.</param>
    public virtual bool ShouldStop(int round, bool isCancelled, int roundsToReachAll) => isCancelled;

    /// <summary>Whether to save after a round, given whether this agent would like to.</summary>
    public virtual bool ShouldSave(int round, bool isWanted, int roundsToReachAll) => isWanted;
}
