using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>The start of a tolerant link's frames.</summary>
/// <param name="Epoch">How often the link has started afresh.</param>
/// <param name="Round">The sender's round.</param>
/// <param name="Sequence">The message's number in this epoch, from 1. In a probe, the round in which the link went down.</param>
/// <param name="Acknowledged">The highest number that the sender has applied.</param>
/// <param name="Received">Bit i is set if message <paramref name="Acknowledged"/> − i was applied. The others never will be.</param>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct LinkHeader(int Epoch, int Round, int Sequence = 0, int Acknowledged = 0, ulong Received = 0);

/// <summary>
/// One end of a link that survives loss. While it is up, both ends number their messages and acknowledge the other's, and the
/// sender retracts what was lost. While it is down, it sends probes; an end that hears one offers to start a new epoch.
/// </summary>
internal sealed class TolerantLink(Session session, Neighbour neighbour, ILinkState rule)
{
    /// <summary>The most messages kept for retraction, which is what one acknowledgement can cover.</summary>
    public const int Window = 64;

    private readonly List<Frame> _arrived = [];
    private readonly Queue<ByteBuffer> _unacknowledged = new();
    private readonly Stack<ByteBuffer> _spare = new();
    private State _state = State.Up;
    private int _epoch,
        _sent,
        _applied,
        _probesSinceOffer,
        _downSince;
    private ulong _received;

    private enum State
    {
        Up,
        Down,
        Offered,
    }

    public Neighbour Neighbour => neighbour;

    public bool IsUp => _state == State.Up;

    public bool HasNews => _arrived.Count > 0;

    public bool TryAccept(Frame frame)
    {
        if (frame.Kind is not (FrameKind.AcknowledgedStep or FrameKind.Probe or FrameKind.Restart) || !frame.Holds<LinkHeader>())
            return false;
        var header = frame.Prefix<LinkHeader>();
        if (
            header.Epoch is < 0 or int.MaxValue
            || header.Round < 0
            || header.Sequence < 0
            || header.Acknowledged < 0
            || (frame.Kind != FrameKind.Restart && frame.After<LinkHeader>().Length > rule.MaxMessageBytes)
        )
            return false;

        if (_arrived.Count == 4 * Window)
        {
            _arrived[0].Release();
            _arrived.RemoveAt(0);
        }

        // Kept in the order of sending, so that a message overtaken on the way is still of use.
        int place = _arrived.Count;
        while (place > 0 && Order(_arrived[place - 1]).CompareTo(Order(frame)) > 0)
            place--;
        _arrived.Insert(place, frame);
        neighbour.Round = Math.Max(neighbour.Round, header.Round);
        return true;
    }

    public void Deliver(int round, TimeSpan silence)
    {
        foreach (var frame in _arrived)
        {
            var header = frame.Prefix<LinkHeader>();
            bool valid = frame.Kind switch
            {
                FrameKind.Probe => OnProbe(header, round),
                FrameKind.Restart => OnRestart(header, frame.After<LinkHeader>().Span, round),
                _ => OnStep(header, frame.After<LinkHeader>()),
            };
            if (valid)
                frame.Release();
            else
                session.Mailbox.Reject(frame);
        }

        _arrived.Clear();
        if (neighbour.Farewell is not null)
            Drop("it left");
        else if (neighbour.Silence > silence)
            Drop("it fell silent");
        else if (_unacknowledged.Count == Window)
            Drop("it acknowledges nothing");
    }

    public void Post(int round, ReadOnlySpan<byte> message)
    {
        if (IsUp)
        {
            _downSince = round + rule.Interval;
            var header = new LinkHeader(_epoch, round, ++_sent, _applied, _received);
            session.Send(neighbour.Rank, FrameKind.AcknowledgedStep, header, message, reliable: false);
            var copy = _spare.TryPop(out var spare) ? spare : new();
            copy.Clear();
            copy.Append(message);
            _unacknowledged.Enqueue(copy);
        }
        else if (neighbour.Farewell is null)
        {
            // While an offer is on its way, a probe of the new epoch would ask for yet another.
            session.Send(
                neighbour.Rank,
                FrameKind.Probe,
                new LinkHeader(_state == State.Offered ? _epoch - 1 : _epoch, round, _downSince),
                [],
                reliable: false
            );
        }
    }

    public void Drop(string? reason)
    {
        if (IsUp && reason is not null)
            session.Logger.LinkDropped(session.Rank, neighbour.Rank, reason);
        if (IsUp)
            rule.Close(neighbour.Link);
        _state = State.Down;
        while (_unacknowledged.TryDequeue(out var message))
            _spare.Push(message);
    }

    private static (int, int) Order(Frame frame) => (frame.Prefix<LinkHeader>().Epoch, frame.Prefix<LinkHeader>().Sequence);

    private bool OnStep(LinkHeader header, ReadOnlyMemory<byte> message)
    {
        if (!IsUp || header.Epoch != _epoch || header.Sequence <= _applied)
            return true;
        if (header.Acknowledged > _sent || header.Sequence - _applied > Window || !rule.TryReceive(neighbour.Link, message))
            return false;

        int advance = header.Sequence - _applied;
        _received = (advance == Window ? 0 : _received << advance) | 1;
        _applied = header.Sequence;
        for (int oldest = _sent - _unacknowledged.Count + 1; oldest <= header.Acknowledged; oldest++)
        {
            var settled = _unacknowledged.Dequeue();
            if (((header.Received >> (header.Acknowledged - oldest)) & 1) == 0)
            {
                rule.Retract(neighbour.Link, settled.Memory);
                Telemetry.MessagesLost.Add(1, Telemetry.Agent(session.Rank));
            }

            _spare.Push(settled);
        }

        return true;
    }

    private bool OnProbe(LinkHeader header, int round)
    {
        // A neighbour that is a little ahead may have loaded weights which this agent is about to load too.
        if (IsUp && header.Sequence > round && header.Sequence <= round + 4L * rule.Interval)
            return true;

        // Old probes are normally still in flight. A long run of them means that the offer was lost with the neighbour's process.
        bool offerWasLost = _state == State.Offered && ++_probesSinceOffer > 16 * Window;
        if (header.Epoch >= _epoch || _state == State.Down || offerWasLost)
            Offer(Math.Max(header.Epoch, _epoch) + 1, round);
        return true;
    }

    private bool OnRestart(LinkHeader header, ReadOnlySpan<byte> offer, int round)
    {
        if (header.Epoch > _epoch)
            Offer(header.Epoch, round);
        if (header.Epoch != _epoch || _state != State.Offered)
            return true;
        if (!rule.TryReopen(neighbour.Link, offer))
            return false;

        (_state, _sent, _applied, _received) = (State.Up, 0, 0, 0);
        session.Logger.LinkRestored(session.Rank, neighbour.Rank, round);
        return true;
    }

    private void Offer(int epoch, int round)
    {
        Drop("it asked to start afresh");
        (_state, _epoch, _probesSinceOffer) = (State.Offered, epoch, 0);
        var offer = new ByteBuffer();
        rule.Offer(neighbour.Link, offer);
        session.Send(neighbour.Rank, FrameKind.Restart, new LinkHeader(epoch, round), offer.Span);
    }
}
