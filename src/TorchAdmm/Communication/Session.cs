using System.Diagnostics;
using System.IO.Hashing;
using System.Runtime.InteropServices;
using System.Text;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>How patient a session is.</summary>
/// <param name="Topology">The graph along which all frames travel.</param>
/// <param name="Timeout">How long a neighbour that is needed may stay silent.</param>
/// <param name="Tolerance">Null for synchronous training.</param>
/// <param name="Logger">Receives events, if given.</param>
internal sealed record SessionSettings(Topology Topology, TimeSpan Timeout, FaultTolerance? Tolerance, ILogger? Logger);

/// <summary>One agent's conversation with its neighbours about one task: sending, routing what arrives, and giving up on a peer.</summary>
internal sealed class Session : IDisposable
{
    private const int MaxReasonBytes = 4096,
        MaxCollectiveFrames = 1 << 17;

    private readonly PeerGroup _peers;
    private readonly Dictionary<int, Neighbour> _byRank;
    private readonly ushort _number;
    private readonly uint _run;
    private string? _failure;

    public Session(PeerGroup peers, SessionSettings settings, Description description)
    {
        (_peers, Settings) = (peers, settings);
        Neighbours = [.. settings.Topology.Neighbours(peers.Rank).Select((rank, link) => new Neighbour(rank, link))];
        _byRank = Neighbours.ToDictionary(neighbour => neighbour.Rank);
        description = new Description()
            .Add("the wire format", FrameHeader.CurrentVersion)
            .Add("the number of agents", peers.Agents)
            .Add("the topology", settings.Topology.Fingerprint)
            .Add("the mode", settings.Tolerance is null ? "synchronous" : "tolerant")
            .Add(description);
        _run = XxHash32.HashToUInt32(description.ToBytes());
        _number = peers.Mailbox.Register(this);
        Handshake = new(this, description);
        Collectives = new(this);
    }

    public SessionSettings Settings { get; }

    public Neighbour[] Neighbours { get; }

    public Handshake Handshake { get; }

    public Collectives Collectives { get; }

    public Links? Links { get; set; }

    /// <summary>The optimizer whose messages it carries, once that has joined.</summary>
    public ICompanion? Companion { get; set; }

    public bool IsClosed { get; private set; }

    /// <summary>Tells an agent's optimizers apart in an error.</summary>
    public string Title => $"optimizer {Mailbox.Sessions.Take(_number + 1).Count(session => session?.Companion is not null)}";

    public int Rank => _peers.Rank;

    public Mailbox Mailbox => _peers.Mailbox;

    public ILogger Logger => Settings.Logger ?? NullLogger.Instance;

    /// <summary>Whether a peer's failure is now survived. During the handshake it never is.</summary>
    public bool IsTolerant => Settings.Tolerance is not null && Handshake.IsComplete;

    /// <summary>The round before which all agents are to stop, if any has asked.</summary>
    public int PauseRound { get; private set; } = int.MaxValue;

    /// <summary>Asks everyone to stop before a round, which must be far enough ahead for the request to reach them.</summary>
    public void RequestPause(int round)
    {
        if (round >= PauseRound)
            return;
        PauseRound = round;
        foreach (var neighbour in Neighbours)
            Send(neighbour.Rank, FrameKind.Pause, round, []);
    }

    public Neighbour? Find(int rank) => _byRank.GetValueOrDefault(rank);

    public void Send(int receiver, FrameKind kind, ReadOnlySpan<byte> payload) => Send(receiver, kind, [], payload, reliable: true);

    public void Send<TPrefix>(int receiver, FrameKind kind, TPrefix prefix, ReadOnlySpan<byte> body, bool reliable = true)
        where TPrefix : unmanaged => Send(receiver, kind, MemoryMarshal.AsBytes(new ReadOnlySpan<TPrefix>(in prefix)), body, reliable);

    public void DeliverEarlyFrames() => Mailbox.DeliverEarly(_number);

    /// <summary>Handles every frame that has arrived.</summary>
    public void Poll()
    {
        while (TryHandleFrame()) { }
    }

    public bool TryHandleFrame()
    {
        bool handled = Mailbox.Pump(TimeSpan.Zero);
        ThrowIfFailed();
        return handled;
    }

    /// <summary>Handles what has arrived, and gives a sign of life to each neighbour that has had none for this long.</summary>
    public void KeepAlive(TimeSpan interval)
    {
        Poll();
        Reassure(interval);
    }

    /// <summary>Handles the next frame, waiting for it no longer than the limit.</summary>
    public void Wait(TimeSpan limit)
    {
        ThrowIfFailed();
        if (!Mailbox.Pump(TimeSpan.Zero))
        {
            long start = Stopwatch.GetTimestamp();
            var patience = IsTolerant ? Settings.Tolerance!.Silence : Settings.Timeout;
            var interval = TimeSpan.FromMilliseconds(Math.Clamp(patience.TotalMilliseconds / 5, 1, 1000));
            Mailbox.Pump(limit < interval ? limit : interval);
            Telemetry.Waiting.Add(Stopwatch.GetElapsedTime(start).TotalSeconds, Telemetry.Agent(Rank));
            Reassure(interval);
        }

        ThrowIfFailed();
    }

    /// <summary>One turn of waiting for a neighbour without whom this agent cannot go on.</summary>
    /// <param name="neighbour">Whose frame is awaited.</param>
    /// <param name="since">When this wait began.</param>
    /// <param name="step">The call, unless it is a gathering.</param>
    public void WaitFor(Neighbour neighbour, long since, Call? step = null)
    {
        if (neighbour.Farewell is { } farewell)
            throw Abort($"Agent {neighbour.Rank} {farewell}");

        // Frames that queued up while this agent was busy must be looked at before anyone is blamed.
        if (TryHandleFrame())
            return;

        if (!IsTolerant)
            Mailbox.Calls.RequireHope(neighbour, step);
        var (waited, timeout) = (Stopwatch.GetElapsedTime(since), Settings.Timeout);
        if (waited > timeout && neighbour.Silence > timeout)
        {
            throw Abort(
                Invariant($"Agent {neighbour.Rank} has not answered agent {Rank} for {timeout.TotalSeconds:0.#} s. ")
                    + "Check that it is running, or allow a longer timeout."
            );
        }

        if (waited / 5 > timeout)
            throw Abort($"Agents {Rank} and {neighbour.Rank} are both waiting. All agents must make the same calls in the same order.");
        Wait(timeout);
    }

    /// <summary>Tells the neighbours, who tell theirs, why the run cannot go on.</summary>
    public PeerException Abort(string reason)
    {
        Fail(reason);
        return new(_failure!);
    }

    /// <summary>As <see cref="Abort"/>, but leaves the throwing to the next wait, which may be on behalf of another session.</summary>
    public void Fail(string reason)
    {
        if (_failure is not null)
            return;
        _failure = reason;
        TellEveryone(FrameKind.Abort, reason);
    }

    public void Accept(Frame frame)
    {
        var header = frame.Header;
        var from = Find(header.Sender);
        if (header.Kind == FrameKind.Hello)
        {
            Handshake.AcceptHello(frame, from);
        }
        else if (header.Kind == FrameKind.Abort && !Handshake.IsComplete)
        {
            Fail(Reason(frame));
        }
        else if (from is null || header.Run != _run)
        {
            Mailbox.Reject(frame);
            return;
        }
        else if (!Route(frame, from))
        {
            return;
        }

        frame.Release();
    }

    public void Close(string farewell)
    {
        if (IsClosed)
            return;
        IsClosed = true;
        if (_failure is null)
            TellEveryone(FrameKind.Goodbye, farewell);
        Mailbox.Unregister(_number);
    }

    public void Dispose() => Close("has left.");

    private static string Reason(Frame frame) => Frame.Text(frame.Payload.Span, MaxReasonBytes);

    /// <summary>Returns false if the frame now has another holder.</summary>
    private bool Route(Frame frame, Neighbour from)
    {
        from.Heard();
        switch (frame.Kind)
        {
            case FrameKind.Abort when !IsTolerant:
                Fail(Reason(frame));
                return true;
            case FrameKind.Abort or FrameKind.Goodbye:
                from.Farewell = Reason(frame);
                return true;
            case FrameKind.Welcome:
                Handshake.AcceptWelcome(frame);
                return true;
            case FrameKind.Pause when frame.Holds<int>():
                RequestPause(frame.Prefix<int>());
                return true;
            case FrameKind.Call when frame.Holds<CallHeader>():
                if (!IsTolerant)
                    Mailbox.Calls.Accept(this, frame, from);
                return true;
            case FrameKind.Waiting:
                return true;
            case FrameKind.Present or FrameKind.Part or FrameKind.Total:
                if (frame.Holds<CollectiveTag>() && from.Collective.Count < MaxCollectiveFrames)
                    from.Collective.Add(frame);
                else
                    Mailbox.Reject(frame);
                return false;
            default:
                if (Links?.TryAccept(frame, from) != true)
                    Mailbox.Reject(frame);
                return false;
        }
    }

    private void Send(int receiver, FrameKind kind, ReadOnlySpan<byte> prefix, ReadOnlySpan<byte> body, bool reliable)
    {
        Find(receiver)?.LastSentTo = Stopwatch.GetTimestamp();
        Mailbox.Send(
            receiver,
            new(FrameHeader.CurrentVersion, kind, (ushort)Rank, _number, _run, prefix.Length + body.Length),
            prefix,
            body,
            reliable
        );
    }

    // An agent that waits for a dead peer falls silent itself. This keeps its own neighbours from blaming it.
    private void Reassure(TimeSpan interval)
    {
        foreach (var neighbour in Neighbours)
        {
            if (neighbour.Farewell is null && Stopwatch.GetElapsedTime(neighbour.LastSentTo) > interval)
                Send(neighbour.Rank, FrameKind.Waiting, [], [], reliable: false);
        }
    }

    private void TellEveryone(FrameKind kind, string text)
    {
        try
        {
            foreach (var neighbour in Neighbours.Where(neighbour => neighbour.Farewell is null))
                Send(neighbour.Rank, kind, Encoding.UTF8.GetBytes(text));
        }
        catch (Exception e) when (e is OperationCanceledException or ObjectDisposedException or PeerException)
        {
            // The group is gone, and the error that ended it is the one to report.
        }
    }

    public void ThrowIfFailed()
    {
        if (_failure is not null)
            throw new PeerException(_failure);
    }
}
