namespace TorchAdmm;

/// <summary>Agents come and go. Each judges by pulses who is there, and carries on with those.</summary>
internal sealed class TolerantMode : Mode
{
    private readonly Session _session;
    private readonly PulsedPresence _presence;
    private readonly Admission _admission;
    private readonly TolerantCollectives _collectives;

    public TolerantMode(Session session)
    {
        _session = session;
        _presence = new(session, session.Mailbox.StartHeartbeat(session.Patience));
        _admission = new(session, _presence);
        _collectives = new(session, _presence, _admission);
    }

    public override bool IsLockstep => false;

    public override Welcome? Enter(string call, Action<Communicator> found) => _admission.Enter(call, found);

    public override void Admit(Func<byte[]?> describe) => _admission.Complete(describe);

    public override void Retire() => _presence.StopWatching();

    public override Links CreateLinks(ILinkState rule, WorkerTeam team) => new TolerantLinks(_session, rule, _presence, _admission);

    public override void RunCollective(int round, string call, Action<Communicator> task, bool mayBeUneven) =>
        _collectives.Run(round, call, task);

    public override void Hear(Frame frame, Neighbour from)
    {
        _presence.Hear(frame, from);
        if (frame.Kind == FrameKind.Abort)
            from.Farewell = Farewell.Failed(frame.Text);
        else if (frame.Kind is FrameKind.Join or FrameKind.Welcome)
            _admission.Accept(frame, from);
    }
}

/// <summary>Tolerant links in a simulation. Its agents all start together, know who is dead, and make no collective calls.</summary>
internal sealed class SimulatedTolerantMode(Session session, FaultyPeers peers) : Mode
{
    public override bool IsLockstep => false;

    public override Welcome? Enter(string call, Action<Communicator> found)
    {
        session.Handshake.MeetEveryone(call, found);
        return null;
    }

    public override Links CreateLinks(ILinkState rule, WorkerTeam team) =>
        new TolerantLinks(session, rule, new SimulatedPresence(session, peers), admission: null);

    public override void RunCollective(int round, string call, Action<Communicator> task, bool mayBeUneven) =>
        throw new NotSupportedException("A simulation with faults gathers its agents itself.");

    public override void Hear(Frame frame, Neighbour from) { }
}
