namespace TorchAdmm;

/// <summary>
/// Lets training go on through lost and late messages, and through agents that die and return. Results then depend on timing.
/// </summary>
public sealed record FaultTolerance
{
    /// <summary>The longest that a step waits for its neighbours' messages. From 0 to one hour; 0.25 s by default.</summary>
    public TimeSpan Deadline { get; init; } = TimeSpan.FromSeconds(0.25);

    /// <summary>How long a neighbour may stay silent before its link is dropped. From 1 ms to one day; 5 s by default.</summary>
    public TimeSpan Silence { get; init; } = TimeSpan.FromSeconds(5);

    internal void Validate()
    {
        Require.Between(Deadline.TotalSeconds, 0, 3600, nameof(Deadline));
        Require.Between(Silence.TotalSeconds, 0.001, 86_400, nameof(Silence));
    }
}
