using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Keeps a link to each agent that is a neighbour for now, waits for them until the deadline, and carries on with what has come.</summary>
internal sealed class TolerantLinks : Links
{
    private readonly Session _session;
    private readonly Presence _presence;
    private readonly FaultTolerance _tolerance;
    private readonly ILinkState _rule;
    private readonly LinkSlots _slots;
    private readonly List<TolerantLink> _links = [];
    private readonly Predicate<TolerantLink> _mayReopen;
    private Neighbour[] _neighbours = [];
    private long? _cutOffAt;
    private bool _hasHadCompany,
        _hasWarned;

    public TolerantLinks(Session session, ILinkState rule)
    {
        (_session, _presence, _tolerance, _rule) = (session, session.Presence!, session.Settings.Tolerance!, rule);
        _slots = new(rule, session.Neighbours.Length);
        CatchUp = new(session, rule.Slack, _links);
        _mayReopen = link => link.IsWanted && !CatchUp.IsFarBehind(link);
    }

    public CatchUp CatchUp { get; }

    /// <summary>How many links the rule has, in use or not.</summary>
    public int Slots => _slots.Count;

    /// <summary>Opens the links to those who start with this agent, and from the same weights. It comes before the rule starts.</summary>
    public void Start(IEnumerable<int> neighbours)
    {
        foreach (int rank in neighbours)
            LinkTo(_session.Find(rank)!).Start();
        _slots.CloseSpare();
    }

    public override bool IsBehind(int round) => _links.Exists(link => _presence.IsPresent(link.Neighbour) && link.Neighbour.Round >= round);

    public override bool TryAccept(Frame frame, Neighbour from) => LinkTo(from).TryAccept(frame);

    public override void Deliver(int round)
    {
        KeepAlive();
        AwaitMessages(round);
        bool isConnected = false;
        foreach (var link in _links)
        {
            if (link.Deliver(round, _mayReopen))
                CatchUp.SharedRound = round + 1;
            isConnected |= link.IsUp;
        }

        if (isConnected && _cutOffAt is not null)
            CatchUp.Reconnect();
        _hasHadCompany |= isConnected;
        _cutOffAt = isConnected ? null : _cutOffAt ?? Stopwatch.GetTimestamp();

        // Links that are down to neighbours who are there are only starting afresh.
        bool isAlone = _neighbours.Length == 0 && _session.Neighbours.Length > 0;
        if (isAlone && !_hasWarned && (_hasWarned = _presence.IsSettled))
            _session.Logger.CutOff(_session.Rank, round);
        _hasWarned &= isAlone;
    }

    public override void Post(int round, List<ByteBuffer> messages)
    {
        foreach (var link in _links)
        {
            if (link.IsUp)
                link.Post(round, messages[link.Slot].Span);
            else if (_mayReopen(link))
                link.Probe(round, CatchUp.SharedRound);
        }
    }

    public override void KeepAlive()
    {
        _session.Poll();
        FollowPresence();
    }

    public override void Forget(Neighbour neighbour) => _links.Find(link => link.Neighbour == neighbour)?.Forget();

    public override void RestartAll()
    {
        CatchUp.KeepOwnWeights();
        DropAll();
    }

    public void DropAll()
    {
        _links.ForEach(link => link.Drop(reason: null));
        _slots.CloseSpare();
    }

    // Agents save at different moments, so what one end remembers of a link need not match the other's.
    public override void Persist(StateArchive archive) { }

    private TolerantLink LinkTo(Neighbour neighbour)
    {
        foreach (var link in _links)
        {
            if (link.Neighbour == neighbour)
                return link;
        }

        _links.Add(new(_session, neighbour, _rule, _slots));
        _links.Sort((left, right) => left.Neighbour.Rank - right.Neighbour.Rank);
        return LinkTo(neighbour);
    }

    private void FollowPresence()
    {
        _presence.Refresh();
        if (_neighbours == _presence.Neighbours)
            return;
        _neighbours = _presence.Neighbours;
        Array.ForEach(_neighbours, neighbour => LinkTo(neighbour));
        foreach (var link in _links)
        {
            link.IsWanted = _neighbours.Contains(link.Neighbour);
            if (!link.IsWanted)
                link.Drop(
                    link.Neighbour.Farewell is not null ? "it left"
                    : _presence.IsPresent(link.Neighbour) ? null
                    : "it fell silent"
                );
        }
    }

    private void AwaitMessages(int round)
    {
        for (long start = Stopwatch.GetTimestamp(); !_session.Mailbox.Cancellation.IsCancellationRequested; FollowPresence())
        {
            var (late, waited) = (FindLate(round), Stopwatch.GetElapsedTime(start));
            if (waited >= _tolerance.Deadline || (late is null && !ShouldIdle()))
                return;
            _session.Wait(_tolerance.Deadline - waited);
            if (late is not null)
                _session.Waits.Charge(late, Stopwatch.GetElapsedTime(start) - waited, round);
        }
    }

    private Neighbour? FindLate(int round)
    {
        foreach (var link in _links)
        {
            if (link.IsUp && link.Neighbour.Round < round - _rule.Lag * _rule.Interval)
                return link.Neighbour;
        }

        return null;
    }

    // A cut-off agent keeps to the deadline's pace for a while, so that a short outage does not cost it all its rounds.
    private bool ShouldIdle() =>
        _cutOffAt is { } since
        && Stopwatch.GetElapsedTime(since) < _session.Settings.Timeout
        && !CatchUp.HasNews
        && !_links.Exists(link => link.HasNews && link.IsWanted)
        && (_neighbours.Length > 0 || (_hasHadCompany && _presence.Watched.Any(agent => agent.Farewell is null && agent.Pulse.Life != 0)));
}
