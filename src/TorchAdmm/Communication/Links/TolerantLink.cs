using System.Diagnostics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>The start of a tolerant link's frames.</summary>
/// <param name="Epoch">How often the link has started afresh.</param>
/// <param name="Round">The sender's round.</param>
/// <param name="Sequence">The message's number in this epoch, from 1. In a probe, the round in which the link went down.</param>
/// <param name="Acknowledged">The highest number that the sender has applied. In a probe, its last round with a neighbour.</param>
/// <param name="Received">Bit i is set if message <paramref name="Acknowledged"/> − i was applied. The others never will be.</param>
/// <param name="Report">For the receiver's guard.</param>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct LinkHeader(
    int Epoch,
    int Round,
    int Sequence = 0,
    int Acknowledged = 0,
    ulong Received = 0,
    StepReport Report = default
);

/// <summary>
/// One end of a link that survives loss. While it is up, both ends number their messages and acknowledge the other's, and the
/// sender retracts what was lost. While it is down, it sends probes; an end that hears one offers to start a new epoch.
/// An offer is a whole model and may travel for long, so an end is up only when it has the other's offer and a receipt for its own.
/// </summary>
internal sealed class TolerantLink(Session session, Neighbour neighbour, ILinkState rule, LinkSlots slots, Presence presence)
{
    /// <summary>The most messages kept for retraction, which is what one acknowledgement can cover.</summary>
    public const int Window = 64;

    private readonly List<Frame> _arrived = [];
    private readonly Queue<ByteBuffer> _unacknowledged = new();
    private readonly Stack<ByteBuffer> _spare = new();
    private State _state = State.Down;
    private byte[]? _theirOffer;
    private bool _hasReceipt;
    private int _epoch;
    private int _sent;
    private int _applied;
    private int _probesSinceOffer;
    private int _downSince;
    private ulong _received;
    private long _offeredAt;

    private enum State
    {
        Up,
        Down,
        Offered,
    }

    public Neighbour Neighbour => neighbour;

    public bool IsUp => _state == State.Up;

    public bool IsDown => _state == State.Down;

    /// <summary>Whether the other agent is a neighbour for now.</summary>
    public bool IsWanted { get; set; }

    /// <summary>Which of the rule's links it uses, unless it is down.</summary>
    public int Slot { get; private set; }

    public bool HasNews => _arrived.Count > 0;

    /// <summary>For agents that start together, and so need no offers.</summary>
    public void Start()
    {
        _state = State.Up;
        Slot = slots.Take();
        IsWanted = true;
    }

    public bool TryAccept(Frame frame)
    {
        if (frame.Kind is not (FrameKind.AcknowledgedStep or FrameKind.Probe or FrameKind.Restart) || !frame.Holds<LinkHeader>())
            return false;
        var header = frame.Prefix<LinkHeader>();
        bool isInRange = header is { Epoch: >= 0 and < int.MaxValue, Round: >= 0, Sequence: >= 0, Acknowledged: >= 0 };
        bool isTooLong = frame.Kind != FrameKind.Restart && frame.After<LinkHeader>().Length > rule.MaxMessageBytes;
        if (!isInRange || isTooLong)
            return false;

        // An offer is never sent twice, so it is the last thing to make room.
        if (_arrived.Count == 4 * Window)
        {
            int oldest = Math.Max(0, _arrived.FindIndex(waiting => waiting.Kind != FrameKind.Restart));
            _arrived[oldest].Release();
            _arrived.RemoveAt(oldest);
        }

        // Kept in the order of sending, so that a message overtaken on the way is still of use.
        int place = _arrived.Count;
        while (place > 0 && Order(_arrived[place - 1]).CompareTo(Order(frame)) > 0)
            place--;
        _arrived.Insert(place, frame);

        // An agent's round can go back, but only while its links are down.
        neighbour.Round = frame.Kind == FrameKind.Probe ? header.Round : Math.Max(neighbour.Round, header.Round);
        if (frame.Kind == FrameKind.Probe)
            neighbour.Pulse = neighbour.Pulse with { Progress = new(header.Round, header.Acknowledged) };
        return true;
    }

    /// <summary>Acts on what has arrived, and returns whether that held a message for the rule.</summary>
    /// <param name="round">This agent's round.</param>
    /// <param name="mayReopen">Asked before the link starts afresh.</param>
    public bool Deliver(int round, Predicate<TolerantLink> mayReopen)
    {
        bool hadMessage = false;
        foreach (var frame in _arrived)
        {
            var header = frame.Prefix<LinkHeader>();
            int appliedBefore = _applied;
            bool valid = frame.Kind switch
            {
                FrameKind.Probe => OnProbe(header, round, mayReopen),
                FrameKind.Restart => OnRestart(header, frame.After<LinkHeader>().Span, round, mayReopen),
                _ => OnStep(header, frame.After<LinkHeader>()),
            };
            if (_applied > appliedBefore)
                hadMessage = true;
            if (valid)
                frame.Release();
            else
                session.Mailbox.Reject(frame);
        }

        _arrived.Clear();
        if (_unacknowledged.Count == Window)
            Drop("it acknowledges nothing");
        return hadMessage;
    }

    public void Post(int round, ReadOnlySpan<byte> message)
    {
        _downSince = round + rule.Interval;
        var header = new LinkHeader(_epoch, round, ++_sent, _applied, _received, rule.Guard?.ReportOfStep ?? default);
        session.Send(neighbour.Rank, FrameKind.AcknowledgedStep, header, message, reliable: false);
        var copy = _spare.TryPop(out var spare) ? spare : new();
        copy.Clear();
        copy.Append(message);
        _unacknowledged.Enqueue(copy);
    }

    // While an offer is on its way, a probe of the new epoch would ask for yet another.
    public void Probe(int round, int sharedRound) =>
        session.Send(
            neighbour.Rank,
            FrameKind.Probe,
            new LinkHeader(IsDown ? _epoch : _epoch - 1, round, _downSince, sharedRound),
            [],
            reliable: false
        );

    public void Drop(string? reason)
    {
        if (IsUp && reason is not null)
            session.Logger.LinkDropped(session.Rank, neighbour.Rank, reason);
        if (!IsDown)
            slots.Return(Slot);
        _state = State.Down;
        _theirOffer = null;
        _hasReceipt = false;
        while (_unacknowledged.TryDequeue(out var message))
            _spare.Push(message);
    }

    /// <summary>The other end is a new process, which knows nothing of what came before.</summary>
    public void Forget()
    {
        Drop("it restarted");
        _arrived.ForEach(frame => frame.Release());
        _arrived.Clear();
    }

    private static (int, int) Order(Frame frame) => (frame.Prefix<LinkHeader>().Epoch, frame.Prefix<LinkHeader>().Sequence);

    /// <summary>Acts on an objection to the other end, if there is one, and returns whether there was.</summary>
    private bool Expels(Objection? objection)
    {
        if (objection is null)
            return false;
        Drop(reason: null);
        session.Expel(neighbour, objection);
        return true;
    }

    private bool OnStep(LinkHeader header, ReadOnlyMemory<byte> message)
    {
        if (!IsUp || header.Epoch != _epoch || header.Sequence <= _applied)
            return true;
        if (Expels(rule.Guard?.HearStep(neighbour.Rank, header.Report)))
            return true;
        if (header.Acknowledged > _sent || header.Sequence - _applied > Window || !rule.TryReceive(Slot, message))
            return false;

        int advance = header.Sequence - _applied;
        _received = (advance == Window ? 0 : _received << advance) | 1;
        _applied = header.Sequence;
        for (int oldest = _sent - _unacknowledged.Count + 1; oldest <= header.Acknowledged; oldest++)
        {
            var settled = _unacknowledged.Dequeue();
            if (((header.Received >> (header.Acknowledged - oldest)) & 1) == 0)
            {
                rule.Retract(Slot, settled.Memory, later: _unacknowledged);
                Telemetry.MessagesLost.Add(1, Telemetry.Agent(session.Rank));
            }
            else
            {
                rule.Confirm(Slot, settled.Memory);
            }

            _spare.Push(settled);
        }

        return true;
    }

    private bool OnProbe(LinkHeader header, int round, Predicate<TolerantLink> mayReopen)
    {
        // A neighbour that is a little ahead may have loaded weights which this agent is about to load too.
        if (IsUp && header.Sequence > round && header.Sequence <= (long)round + rule.Slack)
            return true;

        // Old probes come while the offer travels. A long run of them means that it was lost, as when a simulated agent is dead.
        if (_state == State.Offered)
            _probesSinceOffer++;
        bool offerWasLost = _state == State.Offered && _probesSinceOffer > 4 * Window && presence.IsOverdue(_offeredAt);
        if (header.Epoch >= _epoch || IsDown || offerWasLost)
            TryOffer(Math.Max(header.Epoch, _epoch) + 1, round, mayReopen);
        return true;
    }

    private bool OnRestart(LinkHeader header, ReadOnlySpan<byte> offer, int round, Predicate<TolerantLink> mayReopen)
    {
        if (Expels(rule.Guard?.HearOffer(neighbour.Rank, header.Report)))
            return true;

        // An offer that is turned down still sets the epoch, so that the next probe asks for another.
        if (header.Epoch > _epoch && !TryOffer(header.Epoch, round, mayReopen))
            _epoch = header.Epoch;
        if (header.Epoch != _epoch || _state != State.Offered)
            return true;

        if (offer.IsEmpty)
            _hasReceipt = true;
        else
            session.Send(neighbour.Rank, FrameKind.Restart, new LinkHeader(_epoch, round), []);
        _theirOffer = offer.IsEmpty ? _theirOffer : offer.ToArray();
        if (!_hasReceipt || _theirOffer is null)
            return true;
        if (!rule.TryReopen(Slot, _theirOffer))
        {
            Drop(reason: null);
            return false;
        }

        _state = State.Up;
        _theirOffer = null;
        _sent = 0;
        _applied = 0;
        _received = 0;
        session.Logger.LinkRestored(session.Rank, neighbour.Rank, round);
        return true;
    }

    private bool TryOffer(int epoch, int round, Predicate<TolerantLink> mayReopen)
    {
        Drop("it asked to start afresh");
        if (!mayReopen(this))
            return false;
        _state = State.Offered;
        _epoch = epoch;
        _probesSinceOffer = 0;
        Slot = slots.Take();
        _offeredAt = Stopwatch.GetTimestamp();
        rule.Close(Slot);
        var offer = new ByteBuffer();
        rule.Offer(Slot, offer);
        session.Send(
            neighbour.Rank,
            FrameKind.Restart,
            new LinkHeader(epoch, round, Report: rule.Guard?.ReportOfOffer() ?? default),
            offer.Span
        );
        return true;
    }
}
