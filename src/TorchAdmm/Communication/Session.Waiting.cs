using System.Diagnostics;
using static System.FormattableString;

namespace TorchAdmm;

// Waiting for frames, and giving up on a peer.
internal sealed partial class Session
{
    /// <summary>How soon a wait notices what no frame announces: a silence, or that the user has cancelled.</summary>
    private static readonly TimeSpan Slice = TimeSpan.FromMilliseconds(100);

    /// <summary>How long a cancelled agent still waits, in the hope that all stop at a common round.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(2);

    private long? _cancelledAt;

    /// <summary>Handles every frame that has arrived.</summary>
    public void Poll()
    {
        while (TryHandleFrame()) { }
    }

    public bool TryHandleFrame()
    {
        bool handled = Mailbox.Pump(TimeSpan.Zero);
        ThrowIfFailed();
        return handled;
    }

    /// <summary>Handles the next frame, waiting for it no longer than the limit.</summary>
    public void Wait(TimeSpan limit)
    {
        ThrowIfFailed();
        if (TryHandleFrame())
            return;
        long start = Stopwatch.GetTimestamp();
        var slice = Settings.Tolerance?.PulseInterval is { } pulse && pulse < Slice ? pulse : Slice;
        Mailbox.Pump(limit < slice ? limit : slice);
        Telemetry.Waiting.Add(Stopwatch.GetElapsedTime(start).TotalSeconds, Telemetry.Agent(Rank));
        ThrowIfFailed();
    }

    /// <summary>One turn of waiting, for an agent that may leave alone.</summary>
    public void WaitUnlessCancelled()
    {
        Mailbox.Cancellation.ThrowIfCancellationRequested();
        Wait(Slice);
    }

    /// <summary>One turn of waiting for a neighbour without whom this agent cannot go on.</summary>
    /// <param name="neighbour">Whose frame is awaited.</param>
    /// <param name="since">When this wait began.</param>
    /// <param name="step">The call, unless it is a collective call.</param>
    public void WaitFor(Neighbour neighbour, long since, Call? step = null)
    {
        if (neighbour.Farewell is { } farewell)
            throw Abort($"Agent {neighbour.Rank} {farewell}");

        // Frames that queued up while this agent was busy must be looked at before anyone is blamed.
        if (TryHandleFrame())
            return;

        Mailbox.Deadlocks.RequireHope(neighbour, step);
        var waited = Stopwatch.GetElapsedTime(since);
        RequirePatience(neighbour, waited);
        Waits.Announce(neighbour, since);
        var interval = TimeSpan.FromMilliseconds(Math.Clamp(Settings.Timeout.TotalMilliseconds / 5, 1, 1000));
        Wait(interval);
        Reassure(interval, waited);
        if (step is not null)
            Waits.Charge(neighbour, Stopwatch.GetElapsedTime(since) - waited, step.Header.Round);
    }

    private void RequirePatience(Neighbour neighbour, TimeSpan waited)
    {
        _cancelledAt = Mailbox.Cancellation.IsCancellationRequested ? _cancelledAt ?? Stopwatch.GetTimestamp() : null;
        if (_cancelledAt is { } cancelled && waited > Grace && Stopwatch.GetElapsedTime(cancelled) > Grace)
        {
            Fail($"Agent {Rank} was stopped while it waited for agent {neighbour.Rank}.");
            Mailbox.Cancellation.ThrowIfCancellationRequested();
        }

        var timeout = Settings.Timeout;
        if (waited > timeout && neighbour.Silence > timeout)
        {
            throw Abort(
                Invariant($"Agent {neighbour.Rank} has not answered agent {Rank} for {timeout.TotalSeconds:0.#} s. ")
                    + "Check that it is running, or allow a longer timeout."
            );
        }

        if (waited / 5 > timeout)
            throw Abort($"Agents {Rank} and {neighbour.Rank} are both waiting. All agents must make the same calls in the same order.");
    }

    // An agent that waits for a dead peer falls silent itself. This keeps its own neighbours from blaming it.
    private void Reassure(TimeSpan interval, TimeSpan waited)
    {
        foreach (var neighbour in Neighbours)
        {
            if (neighbour.Farewell is null && waited > interval / 2 && Stopwatch.GetElapsedTime(neighbour.LastSentTo) > interval)
                Send(neighbour.Rank, FrameKind.Waiting, [], [], reliable: false);
        }
    }
}
