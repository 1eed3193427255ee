using System.Diagnostics;
using System.Text;

namespace TorchAdmm;

/// <summary>
/// Neighbours compare their settings before anything else, and a difference is passed on to every agent.
/// An agent that greets a run already under way has restarted, and is told what it missed.
/// </summary>
internal sealed class Handshake(Session session, Description description)
{
    private Func<byte[]>? _welcome;
    private byte[]? _welcomed;

    public bool IsComplete => _welcome is not null;

    /// <summary>Greets the neighbours. Returns null if all start together, or else the welcome of a run already under way.</summary>
    public byte[]? Greet()
    {
        foreach (var neighbour in session.Neighbours)
            session.Send(neighbour.Rank, FrameKind.Hello, description.ToBytes());
        session.DeliverEarlyFrames();

        long since = Stopwatch.GetTimestamp();
        while (_welcomed is null && Array.Find(session.Neighbours, neighbour => !neighbour.Greeted) is { } awaited)
            session.WaitFor(awaited, since);
        return _welcomed;
    }

    /// <summary>Ends the handshake, once the agents have agreed on whatever else they must.</summary>
    /// <param name="welcome">What a neighbour that restarts needs to know.</param>
    public void Complete(Func<byte[]> welcome)
    {
        _welcome = welcome;
        foreach (var neighbour in session.Neighbours.Where(neighbour => _welcomed is not null && neighbour.Greeted))
            session.Send(neighbour.Rank, FrameKind.Welcome, welcome());
        _welcomed = null;
    }

    public void AcceptWelcome(Frame frame)
    {
        if (!IsComplete)
            _welcomed ??= frame.Payload.ToArray();
    }

    public void AcceptHello(Frame frame, Neighbour? from)
    {
        int sender = frame.Header.Sender;
        if (
            description.Difference(Description.FromBytes(frame.Payload.Span), $"on agent {session.Rank}", $"on agent {sender}") is
            { } difference
        )
        {
            string reason = $"The agents differ: {difference}. Start them all with the same settings.";
            session.Send(sender, FrameKind.Abort, Encoding.UTF8.GetBytes(reason));
            if (!IsComplete)
                session.Fail(reason);
        }
        else if (from is not null)
        {
            from.Heard();
            from.Greeted = true;
            if (IsComplete)
                Readmit(from);
        }
    }

    private void Readmit(Neighbour neighbour)
    {
        if (!session.IsTolerant)
        {
            session.Fail(
                $"Agent {neighbour.Rank} restarted during a synchronous run. Resume all agents from a checkpoint, or train in tolerant mode."
            );
            return;
        }

        neighbour.Farewell = null;
        neighbour.Collective.ForEach(frame => frame.Release());
        neighbour.Collective.Clear();
        session.Links?.Forget(neighbour);
        session.Send(neighbour.Rank, FrameKind.Welcome, _welcome!());
    }
}
