using System.Diagnostics;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>What a running agent gives one that joins or has fallen behind.</summary>
/// <param name="Progress">How far the giver had come.</param>
/// <param name="State">Whatever the session's owner needs: a model, or what the agents agreed before training.</param>
internal sealed record Welcome(Progress Progress, byte[] State);

/// <summary>How a tolerant agent gets into a session: by founding it with whoever is there, or by a welcome from one that is running.</summary>
internal sealed class Admission(Session session, PulsedPresence presence)
{
    /// <summary>The number of the collective call at which a session is founded.</summary>
    private const long Founding = -1;

    private Func<byte[]?>? _describe;
    private (Neighbour Agent, uint Life, TimeSpan Since)? _asked;
    private Welcome? _welcome;

    /// <summary>Whether a welcome is on its way, or has yet to be taken.</summary>
    public bool IsPending =>
        HasWelcome
        || (
            _asked is var (agent, life, since)
            && presence.IsPresent(agent)
            && agent.Pulse.Life == life
            && presence.Now - since < session.Patience.ForTheLiving
        );

    public PulsedPresence Presence => presence;

    public bool HasWelcome => _welcome is not null;

    /// <summary>Those who founded the session with this agent, if it was there.</summary>
    public Ranks Founders { get; private set; } = Ranks.None;

    /// <summary>Returns null once the founders have done the task together, or else the welcome of a session under way.</summary>
    public Welcome? Enter(string call, Action<Communicator> found)
    {
        var roll = new RollCall(session, presence, Founding, call, hasPassed: agent => agent.Pulse.Stage != Stage.Joining);
        long since = Stopwatch.GetTimestamp();
        for (int lastQuorum = Quorum(); ; lastQuorum = Quorum())
        {
            session.Waiter.Poll();
            presence.RefreshWhileJoining();
            if (TakeWelcome() is { } welcome)
                return welcome;
            var running = presence.Watched.Where(agent => presence.IsPresent(agent) && agent.Pulse.Stage == Stage.Running).ToList();
            if (running.Count > 0)
                Ask(running.MaxBy(agent => agent.Pulse.Progress.SharedRound)!);
            else if (TryFound(roll, found))
                return null;

            RequirePatience(running.Count > 0);
            var absent = presence.Watched.Where(agent => !presence.IsPresent(agent));
            session.Waiter.WaitUnlessCancelled(since, [.. absent.Union(roll.Awaited)]);

            // Only the root's quorum counts, so this agent makes itself the root.
            if (Quorum() < lastQuorum && presence.Age > session.Patience.Timeout)
                roll.StartOver();
        }
    }

    /// <param name="describe">What an agent that joins later needs to know, or null while the weights are not finite.</param>
    public void Complete(Func<byte[]?> describe)
    {
        _describe = describe;
        session.Mailbox.HasJoinedBefore = true;
        foreach (var agent in session.Contacts.Where(agent => Founders.Contains(agent.Rank)))
            agent.IsFounder = true;
        presence.StartRunning();
    }

    /// <summary>Asks for a welcome, unless one is on its way. It does not wait.</summary>
    public void Ask(Neighbour agent)
    {
        if (IsPending)
            return;
        _asked = (agent, agent.Pulse.Life, presence.Now);
        session.Send(agent.Rank, FrameKind.Join, []);
    }

    public Welcome? TakeWelcome()
    {
        var welcome = _welcome;
        _welcome = null;
        return welcome;
    }

    public void Accept(Frame frame, Neighbour from)
    {
        if (frame.Kind == FrameKind.Join && _describe is not null)
            Answer(from, _describe());
        else if (frame.Kind == FrameKind.Welcome && from == _asked?.Agent && frame.Holds<Progress>() && frame.Prefix<Progress>().Round >= 0)
        {
            _welcome = new(frame.Prefix<Progress>(), frame.After<Progress>().ToArray());
            _asked = null;
        }
    }

    // Without an answer, the joiner asks another agent once this one has left, which it does at its next exchange.
    private void Answer(Neighbour joiner, byte[]? state)
    {
        if (state is null)
            session.Logger.WelcomeWithheld(session.Rank, joiner.Rank);
        else
            session.Send(joiner.Rank, FrameKind.Welcome, presence.Own.Progress, state);
    }

    private int Quorum()
    {
        int? fewest = session.Patience.Tolerance!.MinAgents;
        bool takesWhoeverHasCome = session.Mailbox.HasJoinedBefore || (session.Settings.Resumes && presence.Age > session.Patience.Timeout);
        if (takesWhoeverHasCome)
            return fewest ?? 1;
        int all = session.Settings.Topology.Agents;
        return presence.Age < Patience.ShortestListening ? all : fewest ?? all;
    }

    private bool TryFound(RollCall roll, Action<Communicator> found)
    {
        if (roll.Advance(isReady: true, Quorum()) is not { } communicator || !communicator.TryRun(found))
            return false;
        Founders = communicator.Ranks;
        return true;
    }

    private void RequirePatience(bool isUnderWay)
    {
        var timeout = session.Patience.Timeout;
        var limit = isUnderWay ? session.Patience.ForTheLiving : session.Patience.ForFounding(session.Settings.Resumes);
        if (presence.Age <= limit)
            return;
        if (session.Outage is { } outage)
            throw new PeerException($"{outage} {Waiter.OutageRemedy}");

        int[] absent = [.. presence.Watched.Where(agent => !presence.IsPresent(agent)).Select(agent => agent.Rank)];
        throw new PeerException(
            isUnderWay
                ? Invariant(
                    $"The run is under way, but no agent let agent {session.Rank} join it within {limit.TotalSeconds:0} s. Allow a longer timeout."
                )
                : Invariant($"Fewer than the {Quorum()} agents that the run needs to start have come within {timeout.TotalSeconds:0.#} s. ")
                    + (absent.Length > 0 ? $"There is no answer from {Ranks.InWords(absent)}. " : "")
                    + "Start the others, allow a longer timeout, or lower the least number of agents."
        );
    }
}
