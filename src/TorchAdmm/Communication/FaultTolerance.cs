namespace TorchAdmm;

/// <summary>
/// Lets training go on through lost and late messages, and through agents that die and return. Results then depend on timing.
/// </summary>
public sealed record FaultTolerance
{
    /// <summary>The longest that a step waits for its neighbours' messages. From 0 to one hour; 0.25 s by default.</summary>
    public TimeSpan Deadline { get; init; } = TimeSpan.FromSeconds(0.25);

    /// <summary>
    /// How long an agent may stay silent before it counts as missing. One that is only busy is not silent. From 1 ms to one day; 5 s by default.
    /// </summary>
    public TimeSpan Silence { get; init; } = TimeSpan.FromSeconds(5);

    /// <summary>
    /// The fewest agents with which a run starts, and with fewer than which its ending is an error. The others may join later.
    /// By default a run starts with all its agents, and ends with whichever are left.
    /// </summary>
    public int? MinAgents { get; init; }

    /// <summary>What to say of an ending that covers too few agents, or null if it has enough.</summary>
    internal string? Shortfall(IReadOnlyList<int> covered, IReadOnlyList<int> missing) =>
        covered.Count < MinAgents
            ? $"The model covers only {Ranks.InWords(covered)}, and at least {MinAgents} agents are needed. It lacks {Ranks.InWords(missing)}."
            : null;

    internal void Validate(int agents)
    {
        Require.Between(MinAgents, 1, agents, nameof(MinAgents));
        Require.Between(Deadline.TotalSeconds, 0, 3600, nameof(Deadline));
        Require.Between(Silence.TotalSeconds, 0.001, 86_400, nameof(Silence));
    }
}
