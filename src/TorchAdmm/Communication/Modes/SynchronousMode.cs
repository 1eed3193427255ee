namespace TorchAdmm;

/// <summary>Every agent waits for every message, so the result does not depend on timing, and one agent's failure ends the run for all.</summary>
internal sealed class SynchronousMode(Session session) : Mode
{
    /// <summary>The round before which all agents are to stop.</summary>
    private int _stop = int.MaxValue;

    /// <summary>The latest round that all are to save. Only agent 0 asks for one, and only after the last has come.</summary>
    private int _save = -1;

    public override bool IsLockstep => true;

    public override Welcome? Enter(string call, Action<Communicator> found)
    {
        session.Handshake.MeetEveryone(call, found);
        return null;
    }

    public override Links CreateLinks(ILinkState rule, WorkerTeam team) => new SynchronousLinks(session, rule, team);

    public override void RunCollective(int round, string call, Action<Communicator> task, bool mayBeUneven)
    {
        var collectives = session.Collectives;
        task(mayBeUneven ? collectives.Meet(round, call, stepsForOthers: true) : collectives.Convene(round, call));
    }

    public override void Hear(Frame frame, Neighbour from)
    {
        switch (frame.Kind)
        {
            case FrameKind.Abort:
                session.Fail(frame.Text);
                break;
            case FrameKind.Call when frame.Holds<CallHeader>():
                session.Mailbox.Deadlocks.Accept(session, frame, from);
                break;
            case FrameKind.Pause when frame.Holds<int>():
                RequestStop(frame.Prefix<int>());
                break;
            case FrameKind.Save when frame.Holds<int>():
                RequestSave(frame.Prefix<int>());
                break;
        }
    }

    public override void HearLateGreeting(int sender) =>
        session.Mailbox.FailAll(
            $"Agent {sender} restarted during a synchronous run. Resume all agents from a checkpoint, or train in tolerant mode."
        );

    public override bool ShouldStop(int round, bool isCancelled, int roundsToReachAll)
    {
        if (isCancelled && _stop == int.MaxValue)
            RequestStop(Later(round, roundsToReachAll));
        return round >= _stop;
    }

    public override bool ShouldSave(int round, bool isWanted, int roundsToReachAll)
    {
        if (isWanted && session.Rank == 0 && _save < round)
            RequestSave(Later(round, roundsToReachAll));
        return round == _save;
    }

    private static int Later(int round, int rounds) => (int)Math.Min(2e9, (double)round + rounds);

    private void RequestStop(int round)
    {
        if (round >= _stop)
            return;
        _stop = round;
        PassOn(FrameKind.Pause, round);
    }

    private void RequestSave(int round)
    {
        if (round <= _save)
            return;
        _save = round;
        PassOn(FrameKind.Save, round);
    }

    private void PassOn(FrameKind kind, int round)
    {
        foreach (var neighbour in session.Neighbours)
            session.Send(neighbour.Rank, kind, round, []);
    }
}
