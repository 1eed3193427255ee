namespace TorchAdmm;

/// <summary>Trains a whole network of agents in this process, with the same optimizer and the same bytes as separate ones.</summary>
public static partial class Simulation
{
    /// <summary>Trains one agent on each shard, all with the same loss.</summary>
    /// <param name="createModel">
    /// Makes a new model each time it is called. Torch's generator is seeded for the first, whose weights all agents start from,
    /// and is put back afterwards.
    /// </param>
    /// <param name="loss">Each agent's loss.</param>
    /// <param name="shards">Each agent's rows. From 1 to 10,000 agents.</param>
    /// <param name="options">The settings.</param>
    /// <param name="cancellationToken">Stops the run after the current round, saving a checkpoint if there is a folder for them.</param>
    /// <exception cref="ArgumentException">A setting is out of range or conflicts with another.</exception>
    /// <exception cref="InsufficientMemoryException">The agents would not fit in memory.</exception>
    /// <exception cref="DivergenceException">The run diverged.</exception>
    public static TrainingRun Train(
        Func<Model> createModel,
        LocalLoss loss,
        IReadOnlyList<Dataset> shards,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    ) => Train(createModel, ForEach(shards, loss), shards, options, cancellationToken);

    /// <summary>Trains one agent on each shard, each with its own loss.</summary>
    /// <inheritdoc cref="Train(Func{Model}, LocalLoss, IReadOnlyList{Dataset}, TrainingOptions, CancellationToken)"/>
    public static TrainingRun Train(
        Func<Model> createModel,
        IReadOnlyList<LocalLoss> losses,
        IReadOnlyList<Dataset> shards,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    )
    {
        using var cohort = new SimulatedCohort(createModel, losses, shards, options ?? new());
        return new TrainingLoop(cohort).Run(cancellationToken);
    }

    private static LocalLoss[] ForEach(IReadOnlyList<Dataset> shards, LocalLoss loss) => [.. Enumerable.Repeat(loss, shards?.Count ?? 0)];
}
