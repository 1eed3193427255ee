using System.Diagnostics;

namespace TorchAdmm;

/// <summary>
/// How fast the slowest agent's link and steps are. Given as <see cref="AdmmOptions.Link"/>, it sets what is sent and how often, so
/// that steps need not wait for messages.
/// </summary>
/// <param name="MegabitsPerSecond">What an agent can send to its neighbours in all, and receive meanwhile. Above 0.</param>
/// <param name="RoundTrip">From an agent to a neighbour and back, through any server. From 0 to one hour.</param>
/// <param name="Step">How long an agent computes for one step. Above 0, and at most a day.</param>
public sealed record LinkProfile(double MegabitsPerSecond, TimeSpan RoundTrip, TimeSpan Step)
{
    /// <summary>
    /// Times a step and the links, which takes a few seconds, and gives every agent the same profile. All agents must call it, before
    /// they make their optimizers. It sends zeros, and at most 10 MB to each neighbour.
    /// </summary>
    /// <param name="peers">This agent's link to the others.</param>
    /// <param name="step">A forward and backward pass on a typical batch. It is called at least five times, inside a dispose scope.</param>
    /// <param name="options">Those that training will have, for their topology, timeout and logger.</param>
    /// <exception cref="ArgumentException">The options are those of tolerant mode, in which an agent may start alone.</exception>
    /// <exception cref="PeerException">An agent did not come in time, or has failed.</exception>
    public static LinkProfile Measure(PeerGroup peers, Action step, AdmmOptions? options = null)
    {
        ArgumentNullException.ThrowIfNull(peers);
        ArgumentNullException.ThrowIfNull(step);
        options ??= new();
        if (options.FaultTolerance is not null)
            throw new ArgumentException(
                "Tolerant agents need not start together, so they cannot measure their links. Give all the same figures."
            );
        options.ValidateTopology(peers.Agents);
        var topology = options.TopologyFor(peers.Agents);

        var task = new Description().Add(new("task", "the task"), "measuring the links");
        using var session = new Session(peers, options.SessionOn(topology), task);
        LinkProfile profile = null!;
        session.Handshake.Start("LinkProfile.Measure", communicator =>
        {
            var (megabits, roundTrip) = new LinkProbe(communicator, topology, peers.Rank).Measure();
            profile = new(
                AutomaticSettings.Rounded(megabits),
                InWholeTicks(roundTrip),
                InWholeTicks(communicator.Reduce<double>([SecondsOf(step)], Math.Max)[0])
            );
        });
        return profile;
    }

    internal void Validate()
    {
        Require.Positive(MegabitsPerSecond, nameof(MegabitsPerSecond));
        Require.Between(RoundTrip.TotalSeconds, 0, 3600, nameof(RoundTrip));
        Require.Between(Step.TotalSeconds, 1e-7, 86_400, nameof(Step));
    }

    private static TimeSpan InWholeTicks(double seconds) =>
        new(Math.Max(1, (long)Math.Round(AutomaticSettings.Rounded(seconds) * TimeSpan.TicksPerSecond)));

    // A mean and not a median, since agents that share processors are interrupted in only some of their steps.
    private static double SecondsOf(Action step)
    {
        double Repeat(int least)
        {
            var clock = Stopwatch.StartNew();
            var count = 0;
            for (; count < least || clock.Elapsed.TotalSeconds < 0.25; count++)
            {
                using var scope = torch.NewDisposeScope();
                step();
            }

            return clock.Elapsed.TotalSeconds / count;
        }

        Repeat(least: 2);
        return Repeat(least: 3);
    }
}
