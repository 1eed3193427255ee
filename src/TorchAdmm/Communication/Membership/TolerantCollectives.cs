using System.Diagnostics;

namespace TorchAdmm;

/// <summary>
/// Does a task with the tolerant agents that come to it, and again with fewer if one is lost on the way. It always ends, alone at
/// worst. An agent that has rejoined has missed the count of collective calls, so they are numbered by the round.
/// </summary>
internal sealed class TolerantCollectives(Session session, PulsedPresence presence, Admission admission)
{
    public void Run(int round, string call, Action<Communicator> task)
    {
        bool isEnding = round == Collectives.AfterTraining;
        long number = NumberOf(round);
        presence.Announce(presence.Own with { Collective = number, IsInCollective = 1 });
        session.Mailbox.Deadlocks.StepsForOthers = isEnding;
        try
        {
            var roll = new RollCall(session, presence, number, call, agent => HasPassed(agent, number));
            while (!Gather(roll, isEnding).TryRun(task))
                session.Logger.GatheringFailed(session.Rank, $"complete {call}", "An agent dropped out, so they start again.");
        }
        finally
        {
            session.Mailbox.Deadlocks.StepsForOthers = false;
            session.Collectives.Discard(before: number + 1);
            presence.Announce(presence.Own with { IsInCollective = 0, Endings = (ushort)(presence.Own.Endings + (isEnding ? 1 : 0)) });
        }
    }

    /// <summary>The round in the high bits, and in the low 16 how many calls this agent has made there before.</summary>
    private long NumberOf(int round)
    {
        long first = (long)round << 16;
        if (round == Collectives.AfterTraining)
            return first + presence.Own.Endings;
        bool hasCalledInRound = presence.Own.Collective >> 16 == round;
        return hasCalledInRound ? presence.Own.Collective + 1 : first;
    }

    private static bool HasPassed(Neighbour agent, long number)
    {
        var pulse = agent.Pulse;
        long round = number >> 16;
        if (round == Collectives.AfterTraining)
            return pulse.Endings > (ushort)number;
        if (Math.Max(pulse.Progress.Round, agent.Round + 1L) > round)
            return true;
        bool hasLeftThisCall = pulse.Collective >= number && pulse.Collective >> 16 == round;
        return pulse.IsInCollective == 1 ? pulse.Collective > number : hasLeftThisCall;
    }

    // Before the ending an agent takes no steps for others, since they find each other by their round.
    private Communicator Gather(RollCall roll, bool isEnding)
    {
        var since = Stopwatch.GetTimestamp();
        var lastNews = presence.Now;
        var rounds = 0L;
        while (true)
        {
            session.Waiter.Poll();
            presence.Refresh();
            if (isEnding)
                session.IdleStepper?.CatchUp();
            if (roll.Advance(isReady: !isEnding || !admission.IsPending) is { } communicator)
                return communicator;

            long roundsNow = presence.Watched.Sum(agent => (long)agent.Pulse.Progress.Round);
            if (roundsNow != rounds)
                lastNews = presence.Now;
            rounds = roundsNow;
            if (presence.Now - lastNews > session.Patience.ForTheLiving)
                return Communicator.Alone(session);

            session.Mailbox.Cancellation.ThrowIfCancellationRequested();
            if (isEnding && session.Collectives.TryStepForOthers())
                continue;
            session.Waiter.WaitUnlessCancelled(since, [.. roll.Awaited]);
        }
    }
}
