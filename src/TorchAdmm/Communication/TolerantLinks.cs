using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Waits for the neighbours no longer than the deadline, and carries on with whatever has come.</summary>
internal sealed class TolerantLinks(Session session, ILinkState rule, FaultTolerance tolerance) : Links
{
    private readonly TolerantLink[] _links = [.. session.Neighbours.Select(neighbour => new TolerantLink(session, neighbour, rule))];
    private long? _cutOffAt;

    public override bool IsBehind(int round) => _links.Any(link => link.Neighbour.Farewell is null && link.Neighbour.Round >= round);

    public override bool TryAccept(Frame frame, Neighbour from) => _links[from.Link].TryAccept(frame);

    public override void Deliver(int round)
    {
        session.Poll();
        long start = Stopwatch.GetTimestamp();
        while (ShouldWait(round))
        {
            var left = tolerance.Deadline - Stopwatch.GetElapsedTime(start);
            if (left <= TimeSpan.Zero)
                break;
            session.Wait(left);
        }

        bool connected = _links.Length == 0;
        foreach (var link in _links)
        {
            link.Deliver(round, tolerance.Silence);
            connected |= link.IsUp;
        }

        if (!connected && _cutOffAt is null)
            session.Logger.CutOff(session.Rank, round);
        _cutOffAt = connected ? null : _cutOffAt ?? Stopwatch.GetTimestamp();
    }

    public override void Post(int round, ByteBuffer[] messages)
    {
        foreach (var link in _links)
            link.Post(round, messages[link.Neighbour.Link].Span);
    }

    public override void KeepAlive() => session.KeepAlive(tolerance.Silence / 5);

    public override void Forget(Neighbour neighbour) => _links[neighbour.Link].Drop("it restarted");

    public override void RestartAll()
    {
        foreach (var link in _links)
        {
            link.Drop(reason: null);
            rule.Close(link.Neighbour.Link);
        }
    }

    // Agents save at different moments, so what one end remembers of a link need not match the other's.
    public override void Persist(StateArchive archive) { }

    private bool ShouldWait(int round)
    {
        // A cut-off agent keeps to the deadline's pace for a while, so that a short outage does not cost it all its rounds.
        bool pacing = _cutOffAt is { } since && Stopwatch.GetElapsedTime(since) < session.Settings.Timeout;
        bool expectsCompany = false;
        foreach (var link in _links)
        {
            if (link.Neighbour.Farewell is not null)
                continue;
            if (link.IsUp && link.Neighbour.Round < round - rule.Lag * rule.Interval && link.Neighbour.Silence < tolerance.Silence)
                return true;
            pacing &= !link.HasNews;
            expectsCompany = true;
        }

        return pacing && expectsCompany;
    }
}
