using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Tells the user whom an agent is waiting for, and which neighbour keeps slowing it.</summary>
internal sealed class WaitWatch(Session session)
{
    /// <summary>A wait is announced after this long, and again each time it has lasted twice as long.</summary>
    private static readonly TimeSpan Window = TimeSpan.FromSeconds(5);

    /// <summary>But an operator is never left without a word for longer than this.</summary>
    private static readonly TimeSpan LongestQuiet = TimeSpan.FromSeconds(25);

    private readonly Dictionary<Neighbour, Account> _accounts = [];
    private long _windowStart = Stopwatch.GetTimestamp();
    private long _announcedWait;
    private TimeSpan _announcedAt;

    public void Announce(long since, params ReadOnlySpan<Neighbour> awaited)
    {
        if (IsDue(since) && !awaited.IsEmpty)
            Say(awaited.ToArray().Select(agent => agent.Rank), since);
    }

    /// <summary>Counts time that a step has spent on a neighbour, unless this agent could not have heard it.</summary>
    public void Charge(Neighbour awaited, TimeSpan waited, int round)
    {
        if (session.Outage is not null)
            return;
        if (!_accounts.TryGetValue(awaited, out var account))
        {
            account = new();
            _accounts[awaited] = account;
        }

        account.Waited += waited;
        account.Rounds += (round == account.LastRound ? 0 : 1);
        account.LastRound = round;
        var window = Stopwatch.GetElapsedTime(_windowStart);
        if (window > Window)
            Settle(window);
    }

    private bool IsDue(long since)
    {
        var pause = _announcedAt < LongestQuiet ? _announcedAt : LongestQuiet;
        var next = since == _announcedWait ? _announcedAt + pause : Window;
        return Stopwatch.GetElapsedTime(since) > next;
    }

    private void Say(IEnumerable<int> ranks, long since)
    {
        _announcedWait = since;
        _announcedAt = Stopwatch.GetElapsedTime(since);
        if (session.Outage is { } outage)
            session.Logger.StillOffline(outage);
        else
            session.Logger.StillWaiting(session.Rank, _announcedAt.TotalSeconds, Ranks.InWords(ranks));
    }

    // Waiting spreads along the graph, so the one to name is waited for and does not wait itself.
    private void Settle(TimeSpan window)
    {
        bool hasWaitedMuch = _accounts.Values.Sum(account => account.Waited / window) > 0.2;
        foreach (var agent in session.Contacts)
        {
            if (hasWaitedMuch && agent.Farewell is null && agent.Silence < window)
                session.Send(agent.Rank, FrameKind.Waiting, []);
        }

        foreach (var (agent, account) in _accounts)
        {
            double share = account.Waited / window;
            bool isToBlame = share > 0.6 && Stopwatch.GetElapsedTime(agent.LastSaidWaiting) > 2 * window;
            account.SlowWindows = isToBlame ? account.SlowWindows + 1 : 0;
            if (!isToBlame)
                account.Rounds = 0;
            if (account.SlowWindows >= account.NextWarning && account.Rounds > 2)
            {
                session.Logger.SlowNeighbour(agent.Rank, session.Rank, 100 * Math.Min(1, share));
                account.NextWarning *= 8;
            }

            account.Waited = TimeSpan.Zero;
        }

        _windowStart = Stopwatch.GetTimestamp();
    }

    private sealed class Account
    {
        public TimeSpan Waited { get; set; }

        /// <summary>In how many rounds it was waited for. One long wait is announced as such.</summary>
        public int Rounds { get; set; }

        public int LastRound { get; set; } = -1;

        public int SlowWindows { get; set; }

        public int NextWarning { get; set; } = 2;
    }
}
