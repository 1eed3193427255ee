using System.Text;

namespace TorchAdmm;

/// <summary>Takes frames off a peer group, checks their headers, and hands each to its session. Each optimizer has a session.</summary>
internal sealed class Mailbox(PeerGroup peers)
{
    private const int MaxEarlyFrames = 4 * Topology.MaxAgents,
        MaxHelloBytes = 1 << 24;

    private readonly List<Session?> _sessions = [];
    private readonly List<Frame> _early = [];
    private readonly Stack<Frame> _pool = new();
    private readonly ByteBuffer _outgoing = new();
    private long _earlyBytes;

    public int Rank => peers.Rank;

    /// <summary>In the order of opening, with null for those that have closed.</summary>
    public IReadOnlyList<Session?> Sessions => _sessions;

    public CallBoard Calls => field ??= new(this);

    public long BytesSent { get; set; }

    public long FramesRejected { get; private set; }

    public ushort Register(Session session)
    {
        _sessions.Add(session);
        return checked((ushort)(_sessions.Count - 1));
    }

    public void Unregister(ushort session) => _sessions[session] = null;

    /// <summary>Hands over the greetings that came before this agent had opened the session.</summary>
    public void DeliverEarly(ushort session)
    {
        foreach (var frame in _early.FindAll(frame => frame.Header.Session == session))
        {
            _early.Remove(frame);
            _earlyBytes -= frame.Bytes.Length;
            _sessions[session]!.Accept(frame);
        }
    }

    public bool HasEarlyGreetingFrom(int rank)
    {
        foreach (var frame in _early)
        {
            if (frame.Kind == FrameKind.Hello && frame.Header.Sender == rank)
                return true;
        }

        return false;
    }

    /// <summary>For an agent that is leaving: tells those who wait for it to join that it will not.</summary>
    public void TurnAwayGreetings()
    {
        while (Pump(TimeSpan.Zero)) { }

        byte[] reason = Encoding.UTF8.GetBytes($"Agent {peers.Rank} left before it joined the run. Its own error says why.");
        foreach (var hello in _early.Select(frame => frame.Header).Where(header => header.Kind == FrameKind.Hello))
            Send(
                hello.Sender,
                new(FrameHeader.CurrentVersion, FrameKind.Abort, (ushort)peers.Rank, hello.Session, hello.Run, reason.Length),
                [],
                reason,
                reliable: true
            );
        _early.Clear();
    }

    public void Send(int receiver, FrameHeader header, ReadOnlySpan<byte> prefix, ReadOnlySpan<byte> body, bool reliable)
    {
        _outgoing.Clear();
        _outgoing.AppendValue(header);
        _outgoing.Append(prefix);
        _outgoing.Append(body);
        peers.Send(receiver, _outgoing.Span, reliable);
        BytesSent += _outgoing.Length;
        if (Telemetry.BytesSent.Enabled)
            Telemetry.BytesSent.Add(_outgoing.Length, Telemetry.Agent(peers.Rank));
    }

    /// <summary>Handles one frame, or returns false if none came in time.</summary>
    public bool Pump(TimeSpan timeout)
    {
        var frame = FrameOf([]);
        if (!peers.TryReceive(frame.Bytes, timeout, out int sender))
        {
            frame.Release();
            return false;
        }

        if (!HasValidHeader(frame, sender))
            Reject(frame);
        else if (frame.Header.Session >= _sessions.Count)
            KeepForLater(frame);
        else if (_sessions[frame.Header.Session] is { } session)
            session.Accept(frame);
        else
            frame.Release();
        return true;
    }

    /// <summary>A frame of the given bytes, as if it had just arrived.</summary>
    public Frame FrameOf(ReadOnlySpan<byte> bytes)
    {
        var frame = _pool.TryPop(out var spare) ? spare : new(_pool);
        frame.Bytes.Clear();
        frame.Bytes.Append(bytes);
        return frame;
    }

    public void Reject(Frame frame)
    {
        FramesRejected++;
        Telemetry.FramesRejected.Add(1, Telemetry.Agent(peers.Rank));
        frame.Release();
    }

    private bool HasValidHeader(Frame frame, int sender)
    {
        if (frame.Bytes.Length < FrameHeader.Size)
            return false;

        // Greetings and refusals keep their layout in every version, so that a difference in version can be named.
        var header = frame.Header;
        return (header.Version == FrameHeader.CurrentVersion || header.Kind is FrameKind.Hello or FrameKind.Abort)
            && header.Kind is >= FrameKind.Hello and <= FrameKind.Call
            && header.Sender == sender
            && sender != peers.Rank
            && header.Length == frame.Payload.Length;
    }

    private void KeepForLater(Frame frame)
    {
        if (frame.Kind is not (FrameKind.Hello or FrameKind.Abort))
        {
            frame.Release();
        }
        else if (frame.Bytes.Length > MaxHelloBytes || _early.Count >= MaxEarlyFrames || _earlyBytes > 16L * MaxHelloBytes)
        {
            Reject(frame);
        }
        else
        {
            _early.Add(frame);
            _earlyBytes += frame.Bytes.Length;
        }
    }
}
