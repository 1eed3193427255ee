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
        long number =
            isEnding ? ((long)round << 16) + presence.Own.Endings
            : presence.Own.Collective >> 16 == round ? presence.Own.Collective + 1
            : (long)round << 16;
        presence.Announce(presence.Own with { Collective = number, IsInCollective = 1 });
        try
        {
            var roll = new RollCall(session, presence, number, call, agent => HasPassed(agent, number));
            while (!Gather(roll, isEnding).TryRun(task))
                session.Logger.GatheringFailed(session.Rank, $"complete {call}", "An agent dropped out, so they start again.");
        }
        finally
        {
            session.Collectives.Discard(before: number + 1);
            presence.Announce(presence.Own with { IsInCollective = 0, Endings = (ushort)(presence.Own.Endings + (isEnding ? 1 : 0)) });
        }
    }

    private static bool HasPassed(Neighbour agent, long number)
    {
        var (pulse, round) = (agent.Pulse, number >> 16);
        return round == Collectives.AfterTraining
            ? pulse.Endings > (ushort)number
            : Math.Max(pulse.Progress.Round, agent.Round + 1L) > round
                || (pulse.IsInCollective == 1 ? pulse.Collective > number : pulse.Collective >= number && pulse.Collective >> 16 == round);
    }

    // Before the ending an agent takes no steps for others, since they find each other by their round.
    private Communicator Gather(RollCall roll, bool isEnding)
    {
        var (since, lastNews, rounds) = (Stopwatch.GetTimestamp(), presence.Now, 0L);
        while (true)
        {
            session.Poll();
            presence.Refresh();
            if (isEnding)
                session.IdleStepper?.CatchUp();
            if (roll.Advance(isReady: !isEnding || !admission.IsPending) is { } communicator)
                return communicator;

            if (presence.Watched.Sum(agent => (long)agent.Pulse.Progress.Round) is var sum && sum != rounds)
                (lastNews, rounds) = (presence.Now, sum);
            if ((presence.Now - lastNews) / 5 > session.Settings.Timeout)
                return Communicator.Alone(session);

            session.Mailbox.Cancellation.ThrowIfCancellationRequested();
            if (isEnding && session.Collectives.TryStepForOthers())
                continue;
            session.Waits.Announce(roll.Awaited, since);
            session.WaitUnlessCancelled();
        }
    }
}
