using System.Diagnostics;
using System.Security.Cryptography;

namespace TorchAdmm;

/// <summary>Presence by the pulses that agents send. One counts if it was heard lately and has joined.</summary>
internal sealed class PulsedPresence(Session session, Heartbeat heartbeat) : Presence(session)
{
    private readonly TimeSpan _opened = heartbeat.Clock.Now;
    private int[] _watched = [];
    private bool _looksPastGaps;
    private bool _isWatching = true;

    /// <summary>What this agent says of itself.</summary>
    public Pulse Own { get; private set; } = new((uint)RandomNumberGenerator.GetInt32(1, int.MaxValue), Stage.Joining);

    public TimeSpan Now => heartbeat.Clock.Now;

    public TimeSpan Age => Now - _opened;

    public override bool IsSettled => !Watched.Any(IsInDoubt);

    public override bool IsPresent(Neighbour agent) =>
        IsHeard(agent)
        && (agent.Pulse.Stage == Stage.Running || (agent.Pulse.Stage == Stage.Joining && (Own.Stage == Stage.Joining || agent.IsFounder)));

    public override bool IsOverdue(long sentAt) => Stopwatch.GetElapsedTime(sentAt) > Session.Patience.ForTheLiving;

    /// <summary>Whether an agent is alive, but has yet to come as far as joining.</summary>
    private bool IsComing(Neighbour agent) => IsHeard(agent) && agent.Pulse.Stage == Stage.Coming;

    public void Announce(Pulse own, bool isUrgent = false)
    {
        bool isMoreThanProgress = own with { Progress = Own.Progress } != Own;
        Own = own;
        Publish(isUrgent || isMoreThanProgress);
    }

    public void Hear(Frame frame, Neighbour from)
    {
        from.HeardAt = frame.Arrived;
        if (frame.Kind != FrameKind.Pulse || !frame.Holds<Pulse>())
            return;
        var pulse = frame.Prefix<Pulse>();
        if (pulse.Life != from.Pulse.Life && from.Pulse.Life != 0)
        {
            from.Farewell = null;
            from.IsFounder = false;
            from.Round = -1;
            Session.Links?.Forget(from);
        }

        from.Pulse = pulse;
    }

    /// <summary>At the start, neighbours get a moment to answer before anyone else is disturbed.</summary>
    public void RefreshWhileJoining()
    {
        bool hasWaited = Age > Session.Patience.PulseInterval || Session.Mailbox.KnownAbsent.Count > 0;
        if (hasWaited && !_looksPastGaps)
        {
            _looksPastGaps = true;
            Survey();
        }

        Refresh();
    }

    /// <summary>For a session that stays open only to answer those who join later.</summary>
    public void StopWatching()
    {
        _isWatching = false;
        _watched = [];
        Publish(isUrgent: false);
    }

    public void StartRunning()
    {
        Session.Mailbox.KnownAbsent.UnionWith(Watched.Where(agent => !IsHeard(agent) && !IsInDoubt(agent)).Select(agent => agent.Rank));
        _looksPastGaps = true;
        Announce(Own with { Stage = Stage.Running });
        Survey();
    }

    protected override bool IsGap(Neighbour agent) => _looksPastGaps && !IsPresent(agent);

    protected override void Watch(int[] ranks)
    {
        if (!_isWatching || ranks.SequenceEqual(_watched))
            return;
        foreach (int rank in ranks.Except(_watched))
        {
            Session.Find(rank)!.WatchedSince = Now;
            Session.Handshake.Greet(Session.Find(rank)!);
        }

        _watched = ranks;
        Publish(isUrgent: true);
    }

    private bool IsHeard(Neighbour agent) => agent.Farewell is null && Now - agent.HeardAt <= Session.Patience.Silence;

    /// <summary>Whether it is too early to say that an agent is missing.</summary>
    private bool IsInDoubt(Neighbour agent)
    {
        if (Own.Stage == Stage.Joining && IsComing(agent))
            return Age < Session.Patience.ForTheComing;
        bool hasAnswered = IsHeard(agent) && agent.Pulse.Stage != Stage.Unknown;
        bool isKnownGone = agent.Farewell is not null || Session.Mailbox.KnownAbsent.Contains(agent.Rank);
        return !hasAnswered && !isKnownGone && Now - agent.WatchedSince < Session.Patience.ForFirstAnswer;
    }

    private void Publish(bool isUrgent) =>
        heartbeat.Publish(Session.HeaderOf(FrameKind.Pulse), Session.Patience.PulseInterval, Own, _watched, isUrgent);
}
