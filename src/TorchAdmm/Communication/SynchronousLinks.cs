using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Applies every message exactly when it is due, however early it came, so that timing cannot change a result.</summary>
internal sealed class SynchronousLinks : Links
{
    /// <summary>A neighbour waits for this agent too, so it is never further ahead than this.</summary>
    private const int MaxQueued = 8;

    private readonly Session _session;
    private readonly ILinkState _rule;
    private readonly WorkerTeam _team;
    private readonly Action<int> _applyDue;
    private readonly Link[] _links;
    private long _sent,
        _applied;

    public SynchronousLinks(Session session, ILinkState rule, WorkerTeam team)
    {
        (_session, _rule, _team, _applyDue) = (session, rule, team, ApplyDue);
        _links = [.. session.Neighbours.Select(neighbour => new Link(neighbour))];
    }

    public override bool IsBehind(int round) => _links.Any(link => _applied + link.Queued.Count > _sent);

    public override bool TryAccept(Frame frame, Neighbour from)
    {
        var queued = _links[from.Link].Queued;
        bool isNext = frame.Kind == FrameKind.Step && frame.Holds<uint>() && frame.Prefix<uint>() == (uint)(_applied + queued.Count);
        if (!isNext || queued.Count == MaxQueued || frame.After<uint>().Length > _rule.MaxMessageBytes)
            return false;
        queued.Enqueue(frame);
        return true;
    }

    public override void Deliver(int round)
    {
        for (; _applied <= _sent - _rule.Lag; _applied++)
        {
            AwaitMessages(_applied + 1);
            if (_rule.ReceivesInParallel)
                _team.For(_links.Length, _applyDue);
            foreach (var link in _links)
            {
                if (!_rule.ReceivesInParallel)
                    ApplyDue(link.Neighbour.Link);
                var frame = link.Queued.Dequeue();
                if (link.DueWasValid)
                {
                    frame.Release();
                    continue;
                }

                _session.Logger.MessageDiscarded(_session.Rank, link.Neighbour.Rank, round);
                _session.Mailbox.Reject(frame);
            }
        }
    }

    public override void Post(int round, ByteBuffer[] messages)
    {
        foreach (var neighbour in _session.Neighbours)
            _session.Send(neighbour.Rank, FrameKind.Step, (uint)_sent, messages[neighbour.Link].Span);
        _sent++;
    }

    public override void Persist(StateArchive archive)
    {
        // What is in flight becomes part of the state, or, on restoring, is got out of the way.
        AwaitMessages(_sent);
        archive.Value(ref _sent);
        archive.Value(ref _applied);
        foreach (var link in _links)
        {
            var queued = link.Queued.ToArray();
            var inFlight = Enumerable
                .Range(0, (int)(_sent - _applied))
                .Select(i => archive.Block(archive.Restoring ? [] : queued[i].Bytes.Span.ToArray()))
                .ToList();
            if (!archive.Restoring)
                continue;
            link.Queued.Clear();
            inFlight.ForEach(bytes => link.Queued.Enqueue(_session.Mailbox.FrameOf(bytes)));
        }
    }

    private void AwaitMessages(long count)
    {
        long since = Stopwatch.GetTimestamp();
        foreach (var link in _links)
        {
            while (_applied + link.Queued.Count < count)
                _session.WaitFor(link.Neighbour, since);
        }
    }

    private void ApplyDue(int link) => _links[link].DueWasValid = _rule.TryReceive(link, _links[link].Queued.Peek().After<uint>());

    private sealed record Link(Neighbour Neighbour)
    {
        public Queue<Frame> Queued { get; } = new(MaxQueued);

        public bool DueWasValid { get; set; }
    }
}
