namespace TorchAdmm.Cli;

/// <summary>
/// A small table has too few validation rows to tell when a network overfits, so its network's weights decay instead. As with a prior on
/// them, the decay is in inverse proportion to the rows.
/// </summary>
internal static class SmallTables
{
    private const int MostRows = 2000;
    private const double DecayTimesRows = 6;

    /// <summary>More would shrink even a clear signal away.</summary>
    private const double HighestDecay = 0.03;

    /// <summary>Null unless the problem is an MLP on such a table, without a penalty of the user's.</summary>
    public static double? WeightDecay(Problem problem) =>
        problem is { IsFile: true, Recipe.Architecture.Kind: "mlp", Data.RowsOfAllSites: <= MostRows and var rows }
        && Objective.Of(problem.Loss).Penalties is []
            ? DecayFor(rows)
            : null;

    /// <summary>For a site that trains by itself, and so has fewer rows. A decay that the user chose stays.</summary>
    public static TrainingOptions Alone(TrainingOptions options, Problem problem, Dataset shard) =>
        options.WeightDecay == WeightDecay(problem) ? options with { WeightDecay = DecayFor(shard.Rows) } : options;

    private static double DecayFor(long rows) => AutomaticSettings.Rounded(Math.Min(HighestDecay, DecayTimesRows / rows));
}
