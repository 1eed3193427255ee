namespace TorchAdmm;

/// <summary>
/// Watches the mean model's loss on validation rows, at rounds that are each 30% later than the last. The run hands over the best of
/// those models, unless the last is as good to within chance. Test rows play no part.
/// </summary>
public sealed record EarlyStoppingOptions
{
    internal const int UsualPatience = 5;

    /// <summary>
    /// The share of its shard that each agent sets aside and does not train on, in (0, 1); 0.1 by default. A workload's agents bring
    /// their own <see cref="AgentData{TBatch}.Validation"/> instead.
    /// </summary>
    public double ValidationShare { get; init; } = 0.1;

    /// <summary>The run stops after so many checks in a row with a lower training loss than the best model, and a clearly higher validation loss. At least 1; 5 by default.</summary>
    /// <remarks>From round 2,000 on it also stops on a plateau: after three checks without a better model, and one more for each of these above 5.</remarks>
    public int Patience { get; init; } = UsualPatience;

    internal void Validate()
    {
        Require.That(ValidationShare is > 0 and < 1, nameof(ValidationShare), "in (0, 1)", ValidationShare);
        Require.AtLeast(Patience, 1);
    }
}
