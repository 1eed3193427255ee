namespace TorchAdmm;

/// <summary>
/// Faults for a simulation to inject, all drawn from its seed. Under ADMM the agents then run in tolerant mode. Under the other rules
/// they send a lost message again and wait for it, and the rounds in which they wait count among the run's.
/// </summary>
public sealed record NetworkFaults
{
    /// <summary>The share of messages lost, in [0, 1). Acknowledgements travel in them and are lost with them.</summary>
    public double Drop { get; init; }

    /// <summary>The mean number of messages lost in a row on a link, from 1 to 1,000. At 1, the default, losses are independent.</summary>
    public double Burst { get; init; } = 1;

    /// <summary>How many rounds late every message arrives, from 0 to 24.</summary>
    public int Delay { get; init; }

    /// <summary>Up to this many more rounds late, at random, which reorders messages. From 0 to 24 less the delay.</summary>
    public int Jitter { get; init; }

    /// <summary>The share of messages that arrive twice, in [0, 1].</summary>
    public double Duplicate { get; init; }

    /// <summary>The chance that an agent takes part in a round, in (0, 1]. It is 1 by default.</summary>
    public double Active { get; init; } = 1;

    /// <summary>Agents that die, and perhaps return. Only ADMM survives that.</summary>
    public IReadOnlyList<Crash> Crashes { get; init; } = [];

    internal bool IsAlive(int agent, int round)
    {
        for (int i = 0; i < Crashes.Count; i++)
        {
            if (Crashes[i].Agent == agent && round >= Crashes[i].Round && !(round >= Crashes[i].ReturnRound))
                return false;
        }

        return true;
    }

    internal bool ReturnsIn(int agent, int round) => round > 0 && IsAlive(agent, round) && !IsAlive(agent, round - 1);

    internal bool TakesPart(int agent, int round, int seed) =>
        IsAlive(agent, round) && RandomStream.For(seed, Purpose.Activity, agent, round).NextUnit() < Active;

    internal void Validate(int agents)
    {
        // A longer round trip would outlast the window of unacknowledged messages.
        const int MaxDelay = 24;
        Require.FromZeroBelowOne(Drop);
        Require.Between(Burst, 1, 1000);
        Require.Between(Delay, 0, MaxDelay);
        Require.Between(Jitter, 0, MaxDelay - Delay);
        Require.Between(Duplicate, 0, 1);
        Require.AboveZeroUpToOne(Active);
        foreach (var crash in Crashes)
        {
            Require.Between(crash.Agent, 0, agents - 1, "A crash's agent");
            Require.AtLeast(crash.Round, 0, "A crash's round");
            Require.AtLeast(crash.ReturnRound, crash.Round + 1.0, "A crash's round of return");
            if (!Enumerable.Range(0, agents).Any(agent => IsAlive(agent, crash.Round)))
                throw new ArgumentException($"At round {crash.Round} every agent would be dead. Leave one alive.");
        }
    }
}

/// <summary>An agent's death in a simulation. It falls silent without warning.</summary>
/// <param name="Agent">Its rank.</param>
/// <param name="Round">The first round that it misses.</param>
/// <param name="ReturnRound">When it comes back with the weights that it had, or null if it never does.</param>
public sealed record Crash(int Agent, int Round, int? ReturnRound = null);
