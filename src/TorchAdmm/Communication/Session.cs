using System.Diagnostics;
using System.IO.Hashing;
using System.Runtime.InteropServices;
using System.Text;
using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>How patient a session is.</summary>
/// <param name="Topology">The graph along which all frames travel.</param>
/// <param name="Timeout">How long a neighbour that is needed may stay silent.</param>
/// <param name="Tolerance">Null for synchronous training.</param>
/// <param name="Logger">Receives events. Without one, warnings go to standard error.</param>
/// <param name="Resumes">Whether a tolerant run carries on from a checkpoint, which it does with whoever has come by the timeout.</param>
internal sealed record SessionSettings(
    Topology Topology,
    TimeSpan Timeout,
    FaultTolerance? Tolerance,
    ILogger? Logger,
    bool Resumes = false
);

/// <summary>One agent's conversation with its neighbours about one task: sending, and routing what arrives.</summary>
internal sealed partial class Session : IDisposable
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
        (Handshake, Collectives, AgreedRounds, Waits) = (new(this, description), new(this), new(this), new(this));
        if (peers is FaultyPeers simulated)
        {
            Presence = new SimulatedPresence(this, simulated);
        }
        else if (settings.Tolerance is not null)
        {
            Presence = Pulses = new(this, Mailbox.StartHeartbeat(settings));
            Admission = new(this, Pulses);
        }
    }

    public SessionSettings Settings { get; }

    /// <summary>Those of the graph, whether they are there or not.</summary>
    public Neighbour[] Neighbours { get; }

    /// <summary>The neighbours, and any others that this agent has had to do with.</summary>
    public IEnumerable<Neighbour> Contacts => _byRank.Values;

    public Handshake Handshake { get; }

    public Collectives Collectives { get; }

    public AgreedRounds AgreedRounds { get; }

    public WaitWatch Waits { get; }

    /// <summary>Null in synchronous mode.</summary>
    public Presence? Presence { get; }

    /// <summary>The <see cref="Presence"/>, unless it is simulated.</summary>
    public PulsedPresence? Pulses { get; }

    /// <summary>Null in synchronous mode, and in a simulation, whose agents all start together.</summary>
    public Admission? Admission { get; }

    public Links? Links { get; set; }

    /// <summary>The optimizer whose messages it carries, once that has joined.</summary>
    public IIdleStepper? IdleStepper { get; set; }

    public bool IsClosed { get; private set; }

    /// <summary>Tells an agent's optimizers apart in an error.</summary>
    public string Title => $"optimizer {Mailbox.Sessions.Take(_number + 1).Count(session => session?.IdleStepper is not null)}";

    public int Rank => _peers.Rank;

    public Mailbox Mailbox => _peers.Mailbox;

    public ILogger Logger => Settings.Logger ?? StandardErrorLogger.Instance;

    public bool IsTolerant => Settings.Tolerance is not null;

    /// <summary>Null if this agent can never have to do with that one.</summary>
    public Neighbour? Find(int rank) =>
        _byRank.GetValueOrDefault(rank)
        ?? (
            IsTolerant && Settings.Topology.ClosesGaps && rank != Rank && (uint)rank < _peers.Agents
                ? _byRank[rank] = new(rank, link: -1)
                : null
        );

    public FrameHeader HeaderOf(FrameKind kind) => new(FrameHeader.CurrentVersion, kind, (ushort)Rank, _number, _run);

    public void Send(int receiver, FrameKind kind, ReadOnlySpan<byte> payload) => Send(receiver, kind, [], payload, reliable: true);

    public void Send<TPrefix>(int receiver, FrameKind kind, TPrefix prefix, ReadOnlySpan<byte> body, bool reliable = true)
        where TPrefix : unmanaged => Send(receiver, kind, MemoryMarshal.AsBytes(new ReadOnlySpan<TPrefix>(in prefix)), body, reliable);

    public void DeliverEarlyFrames() => Mailbox.DeliverEarly(_number);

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

    private static string Reason(Frame frame) => ForeignText.Read(frame.Payload.Span, MaxReasonBytes);

    /// <summary>Returns false if the frame now has another holder.</summary>
    private bool Route(Frame frame, Neighbour from)
    {
        from.Heard();
        Pulses?.Hear(frame, from);
        switch (frame.Kind)
        {
            case FrameKind.Abort when !IsTolerant:
                Fail(Reason(frame));
                return true;
            case FrameKind.Abort or FrameKind.Goodbye:
                from.Farewell = Reason(frame);
                return true;
            case FrameKind.Join or FrameKind.Welcome:
                Admission?.Accept(frame, from);
                return true;
            case FrameKind.Pause when frame.Holds<int>():
                AgreedRounds.RequestPause(frame.Prefix<int>());
                return true;
            case FrameKind.Save when frame.Holds<int>():
                AgreedRounds.RequestCheckpoint(frame.Prefix<int>());
                return true;
            case FrameKind.Call when frame.Holds<CallHeader>():
                if (!IsTolerant)
                    Mailbox.Deadlocks.Accept(this, frame, from);
                return true;
            case FrameKind.Waiting:
                from.LastSaidWaiting = Stopwatch.GetTimestamp();
                return true;
            case FrameKind.Pulse:
                return true;
            case FrameKind.Present or FrameKind.Part or FrameKind.Total:
                if (frame.Holds<CollectiveTag>() && from.CollectiveFrames.Count < MaxCollectiveFrames)
                    from.CollectiveFrames.Add(frame);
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
        Mailbox.Send(receiver, HeaderOf(kind), prefix, body, reliable);
    }

    private void TellEveryone(FrameKind kind, string text)
    {
        try
        {
            foreach (var neighbour in Contacts.Where(agent => agent.Farewell is null && (agent.Link >= 0 || agent.Pulse.Life != 0)))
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
