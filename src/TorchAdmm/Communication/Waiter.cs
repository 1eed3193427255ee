using System.Diagnostics;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>Waits for a session's frames, and gives up on a peer when its <see cref="Patience"/> is at an end.</summary>
internal sealed class Waiter(Session session)
{
    public const string OutageRemedy = "Check the server and the way to it, or allow a longer timeout.";

    private long? _cancelledAt;
    private long _lastOfflineAt;

    /// <summary>Tells the user of long waits.</summary>
    public WaitWatch Watch { get; } = new(session);

    private Mailbox Mailbox => session.Mailbox;

    private Patience Patience => session.Patience;

    /// <summary>Handles every frame that has arrived.</summary>
    public void Poll()
    {
        while (TryHandleFrame()) { }
    }

    public bool TryHandleFrame()
    {
        bool handled = Mailbox.Pump(TimeSpan.Zero);
        session.ThrowIfFailed();
        return handled;
    }

    /// <summary>Handles the next frame, waiting for it no longer than the limit.</summary>
    /// <param name="limit">The longest wait.</param>
    /// <param name="awaited">Those on whose account it waits.</param>
    public void Wait(TimeSpan limit, params ReadOnlySpan<Neighbour> awaited)
    {
        session.ThrowIfFailed();
        if (TryHandleFrame())
            return;
        long start = Stopwatch.GetTimestamp();
        Mailbox.Pump(limit < Patience.Slice ? limit : Patience.Slice);
        var waited = Stopwatch.GetElapsedTime(start);
        Telemetry.Waiting.Add(waited.TotalSeconds, Telemetry.Agent(session.Rank));
        foreach (var agent in awaited)
            Mailbox.Status.AddWait(agent.Rank, waited);
        session.ThrowIfFailed();
    }

    /// <summary>One turn of waiting, for an agent that may leave alone.</summary>
    /// <param name="since">When this wait began.</param>
    /// <param name="awaited">Those on whose account it waits.</param>
    public void WaitUnlessCancelled(long since, params ReadOnlySpan<Neighbour> awaited)
    {
        Watch.Announce(since, awaited);
        Mailbox.Cancellation.ThrowIfCancellationRequested();
        Wait(Patience.Slice, awaited);
    }

    /// <summary>One turn of waiting for a neighbour without whom this agent cannot go on.</summary>
    /// <param name="neighbour">Whose frame is awaited.</param>
    /// <param name="since">When this wait began.</param>
    /// <param name="step">The call, unless it is a collective call.</param>
    public void WaitFor(Neighbour neighbour, long since, Call? step = null)
    {
        if (neighbour.Farewell is { } farewell)
        {
            session.ThrowIfAnyBeginsAgain();
            throw session.Abort($"Agent {neighbour.Rank} {farewell.Text}");
        }

        // Frames that queued up while this agent was busy must be looked at before anyone is blamed.
        if (TryHandleFrame())
            return;

        Mailbox.Deadlocks.RequireHope(neighbour, step);
        var waited = Stopwatch.GetElapsedTime(since);
        StopIfCancelled(neighbour, waited);
        if (session.Outage is not null)
            _lastOfflineAt = Stopwatch.GetTimestamp();
        RequirePatience(neighbour, since, waited);
        Watch.Announce(since, neighbour);
        Wait(Patience.ReassuringInterval, neighbour);
        Reassure(waited);
        if (step is not null)
            Watch.Charge(neighbour, Stopwatch.GetElapsedTime(since) - waited, step.Header.Round);
    }

    private void StopIfCancelled(Neighbour neighbour, TimeSpan waited)
    {
        if (!Mailbox.Cancellation.IsCancellationRequested)
        {
            _cancelledAt = null;
            return;
        }

        _cancelledAt ??= Stopwatch.GetTimestamp();
        if (waited <= Patience.Grace || Stopwatch.GetElapsedTime(_cancelledAt.Value) <= Patience.Grace)
            return;
        session.Fail($"Agent {session.Rank} was stopped while it waited for agent {neighbour.Rank}.");
        Mailbox.Cancellation.ThrowIfCancellationRequested();
    }

    private void RequirePatience(Neighbour neighbour, long since, TimeSpan waited)
    {
        if (waited > Patience.Timeout && neighbour.Silence > Patience.Timeout)
            throw session.Abort(ExplainSilence(neighbour, since));

        if (waited > Patience.ForTheLiving)
        {
            throw session.Abort(
                $"Agents {session.Rank} and {neighbour.Rank} are both waiting. All agents must make the same calls in the same order."
            );
        }
    }

    // A neighbour is not to blame for what this agent could not have heard.
    private string ExplainSilence(Neighbour neighbour, long since)
    {
        if (session.Outage is { } outage)
            return $"{outage} {OutageRemedy}";
        double seconds = Patience.Timeout.TotalSeconds;
        string silence = Invariant($"Agent {neighbour.Rank} has not answered agent {session.Rank} for {seconds:0.#} s.");
        return _lastOfflineAt > since
            ? $"{silence} Agent {session.Rank} had no connection to its server for some of that time. {OutageRemedy}"
            : $"{silence} Check that it is running, or allow a longer timeout.";
    }

    // An agent that waits for a dead peer falls silent itself. This keeps its own neighbours from blaming it.
    private void Reassure(TimeSpan waited)
    {
        var interval = Patience.ReassuringInterval;
        if (waited <= interval / 2)
            return;
        foreach (var neighbour in session.Neighbours)
        {
            if (neighbour.Farewell is null && Stopwatch.GetElapsedTime(neighbour.LastSentTo) > interval)
                session.Send(neighbour.Rank, FrameKind.Waiting, [], reliable: false);
        }
    }
}
