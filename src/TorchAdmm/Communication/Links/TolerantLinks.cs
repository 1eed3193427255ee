using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Keeps a link to each agent that is a neighbour for now, waits for them until the deadline, and carries on with what has come.</summary>
internal sealed class TolerantLinks : Links
{
    private readonly Session _session;
    private readonly Presence _presence;
    private readonly CatchUp _catchUp;
    private readonly ILinkState _rule;
    private readonly LinkSlots _slots;
    private readonly List<TolerantLink> _links = [];
    private readonly Predicate<TolerantLink> _mayReopen;
    private Neighbour[] _neighbours = [];
    private long? _cutOffAt;
    private bool _hasHadCompany;
    private bool _hasWarned;

    public TolerantLinks(Session session, ILinkState rule, Presence presence, Admission? admission)
    {
        _session = session;
        _presence = presence;
        _rule = rule;
        _slots = new(rule, session.Neighbours.Length);
        _catchUp = new(session, rule.Slack, _links, admission);
        _mayReopen = link => link.IsWanted && !_catchUp.IsFarBehind(link);
    }

    public override int Count => _slots.Count;

    public override void Open(Ranks founders)
    {
        if (founders.Count > 0)
        {
            var (neighbours, _) = _session.Settings.Topology.Around(_session.Rank, founders.ToHashSet().Contains);
            foreach (int rank in neighbours)
                LinkTo(_session.Find(rank)!).Start();
        }

        _slots.CloseSpare();
    }

    public override bool IsBehind(int round) => _links.Exists(link => _presence.IsPresent(link.Neighbour) && link.Neighbour.Round >= round);

    public override bool TryAccept(Frame frame, Neighbour from) => LinkTo(from).TryAccept(frame);

    public override Objection? Deliver(int round)
    {
        KeepAlive();
        AwaitMessages(round);
        foreach (var link in _links)
        {
            if (link.Deliver(round, _mayReopen))
                _catchUp.SharedRound = round + 1;
        }

        NoteWhetherCutOff();
        WarnIfAlone(round);
        return null;
    }

    public override void Post(int round, List<ByteBuffer> messages)
    {
        foreach (var link in _links)
        {
            if (link.IsUp)
                link.Post(round, messages[link.Slot].Span);
            else if (_mayReopen(link))
                link.Probe(round, _catchUp.SharedRound);
        }
    }

    public override void KeepAlive()
    {
        _session.Waiter.Poll();
        FollowPresence();
    }

    public override void Forget(Neighbour neighbour) => _links.Find(link => link.Neighbour == neighbour)?.Forget();

    public override void RestartAll()
    {
        _catchUp.KeepOwnWeights();
        DropAll();
    }

    public override int EndRound(int round)
    {
        int next = _catchUp.RoundAfter(round);
        _catchUp.Publish(next);
        return next;
    }

    public override Welcome? FindWelcome(Welcome? first) =>
        first is not null && _catchUp.IsFarBehind(first.Progress) ? first : _catchUp.Poll();

    public override void JumpTo(Progress progress)
    {
        DropAll();
        _catchUp.SharedRound = progress.SharedRound;
        _catchUp.MarkFresh(true);
        _catchUp.Publish(progress.Round);
    }

    public override void DropAll()
    {
        _links.ForEach(link => link.Drop(reason: null));
        _slots.CloseSpare();
    }

    // Agents save at different moments, so what one end remembers of a link need not match the other's.
    public override void Persist(StateArchive archive) { }

    public override void PersistAfterRule(StateArchive archive, int round, bool hasStepped)
    {
        _catchUp.SharedRound = archive.Version < 2 ? round : archive.Exchange(_catchUp.SharedRound);
        if (!archive.Restoring)
            return;

        DropAll();
        _catchUp.MarkFresh(false);
        _catchUp.Publish(round, isUrgent: true);
        if (hasStepped)
            _catchUp.KeepOwnWeights();
    }

    private TolerantLink LinkTo(Neighbour neighbour)
    {
        foreach (var link in _links)
        {
            if (link.Neighbour == neighbour)
                return link;
        }

        _links.Add(new(_session, neighbour, _rule, _slots, _presence));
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
                link.Drop(WhyUnwanted(link.Neighbour));
        }
    }

    private void AwaitMessages(int round)
    {
        for (long start = Stopwatch.GetTimestamp(); !_session.Mailbox.Cancellation.IsCancellationRequested; FollowPresence())
        {
            var late = FindLate(round);
            var waited = Stopwatch.GetElapsedTime(start);
            if (waited >= _session.Patience.Deadline || (late is null && !ShouldIdle()))
                return;
            _session.Waiter.Wait(_session.Patience.Deadline - waited, late is null ? [] : [late]);
            if (late is not null)
                _session.Waiter.Watch.Charge(late, Stopwatch.GetElapsedTime(start) - waited, round);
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
    private bool ShouldIdle()
    {
        bool wasLatelyCutOff = _cutOffAt is { } since && Stopwatch.GetElapsedTime(since) < _session.Patience.Timeout;
        if (!wasLatelyCutOff || _catchUp.HasNews || _links.Exists(link => link.HasNews && link.IsWanted))
            return false;
        static bool MayReturn(Neighbour agent) => agent.Farewell is null && agent.Pulse.Life != 0;
        return _neighbours.Length > 0 || (_hasHadCompany && _presence.Watched.Any(MayReturn));
    }

    private void NoteWhetherCutOff()
    {
        if (!_links.Exists(link => link.IsUp))
        {
            _cutOffAt ??= Stopwatch.GetTimestamp();
            return;
        }

        if (_cutOffAt is not null)
            _catchUp.Reconnect();
        _cutOffAt = null;
        _hasHadCompany = true;
    }

    // Links that are down to neighbours who are there are only starting afresh, so this goes by the neighbours.
    private void WarnIfAlone(int round)
    {
        bool isAlone = _neighbours.Length == 0 && _session.Neighbours.Length > 0;
        if (!isAlone)
        {
            _hasWarned = false;
        }
        else if (!_hasWarned && _presence.IsSettled)
        {
            _hasWarned = true;
            _session.Logger.CutOff(_session.Rank, round);
        }
    }

    /// <summary>Null where the link is dropped only because another has become a better one.</summary>
    private string? WhyUnwanted(Neighbour agent)
    {
        if (agent.Farewell is { Cause: Leaving.Failed } failure)
            return $"it left. Agent {agent.Rank} {failure.Text.TrimEnd('.')}";
        if (agent.Farewell is not null)
            return "it left";
        return _presence.IsPresent(agent) ? null : "it fell silent";
    }
}
