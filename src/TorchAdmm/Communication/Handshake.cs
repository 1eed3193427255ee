using System.Diagnostics;
using System.Text;

namespace TorchAdmm;

/// <summary>Agents compare their settings before anything else, and a difference is passed on to all that are still starting.</summary>
internal sealed class Handshake(Session session, Description description)
{
    public bool IsComplete { get; private set; }

    /// <summary>Returns null once the agents that start together have done the task, or else the welcome of a run already under way.</summary>
    /// <param name="call">What the user would say it is doing.</param>
    /// <param name="found">Whatever else they must agree on. In tolerant mode it may be run again.</param>
    public Welcome? Start(string call, Action<Communicator> found)
    {
        Array.ForEach(session.Neighbours, Greet);
        session.DeliverEarlyFrames();
        return session.Mode.Enter(call, found);
    }

    /// <summary>Waits for every neighbour's greeting, and then does a task with all the agents.</summary>
    public void MeetEveryone(string call, Action<Communicator> task)
    {
        long since = Stopwatch.GetTimestamp();
        while (Array.Find(session.Neighbours, neighbour => !neighbour.HasGreeted) is { } awaited)
            session.Waiter.WaitFor(awaited, since);
        task(session.Collectives.Convene(0, call));
    }

    /// <inheritdoc cref="Mode.Admit"/>
    public void Complete(Func<byte[]?> describe)
    {
        IsComplete = true;
        session.Mode.Admit(describe);
    }

    public void Greet(Neighbour agent)
    {
        if (!agent.WasGreeted && !IsComplete)
            session.Send(agent.Rank, FrameKind.Hello, description.ToBytes());
        agent.WasGreeted = true;
    }

    public void AcceptHello(Frame frame, Neighbour? from)
    {
        int sender = frame.Header.Sender;
        var theirs = Description.FromBytes(frame.Payload.Span);
        if (description.Difference(theirs, $"on agent {session.Rank}", $"on agent {sender}") is { } difference)
        {
            string remedy = string.Join(' ', description.HintsAgainst(theirs).Append("Start them all with the same settings."));
            string reason = $"The agents differ: {difference}. {remedy}";
            session.Send(sender, FrameKind.Abort, Encoding.UTF8.GetBytes(reason));
            if (!IsComplete)
                session.Fail(reason);
            return;
        }

        if (IsComplete)
            session.Mode.HearLateGreeting(sender);
        from?.Heard();
        from?.HasGreeted = true;
    }
}
