namespace TorchAdmm;

/// <summary>Trains a whole network of agents in this process, with the same optimizer and the same bytes as separate ones.</summary>
public static class Simulation
{
    /// <summary>How many agents the tool and the ML.NET trainers simulate unless they are told.</summary>
    internal const int DefaultAgents = 8;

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
    /// <exception cref="DivergenceException">The run diverged, and if its learning rate is automatic, at lower ones too.</exception>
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
        using var host = new Simulator(createModel, losses, shards, options ?? new());
        return BackOff.Train(host, result => new TrainingRun(result), cancellationToken);
    }

    /// <summary>Trains any kind of model on each agent's own source of batches. The options' batch size plays no part.</summary>
    /// <param name="workload">The model, its loss and its metrics.</param>
    /// <param name="agents">Each agent's batches. From 1 to 10,000 agents.</param>
    /// <param name="options">The settings.</param>
    /// <param name="cancellationToken">Stops the run after the current round, saving a checkpoint if there is a folder for them.</param>
    /// <inheritdoc cref="Train(Func{Model}, LocalLoss, IReadOnlyList{Dataset}, TrainingOptions, CancellationToken)" path="/exception"/>
    public static TrainingRun<TModel> Train<TModel, TBatch>(
        Workload<TModel, TBatch> workload,
        IReadOnlyList<AgentData<TBatch>> agents,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    )
        where TModel : torch.nn.Module
    {
        ArgumentNullException.ThrowIfNull(workload);
        ArgumentNullException.ThrowIfNull(agents);
        options ??= new();
        LocalTask[] tasks = [.. agents.Select((data, rank) => new WorkloadTask<TModel, TBatch>(workload, data, rank, options))];
        using var host = new Simulator(workload.CreateModel, tasks, options);
        return BackOff.Train(host, result => new TrainingRun<TModel>(result), cancellationToken);
    }

    /// <summary>
    /// Improves on the automatic learning rate, gamma and rho with pilot runs on the training rows. Those that the options set are
    /// kept, and with a local optimizer the outer learning rate is tuned in place of its own.
    /// With a tolerance, it seeks the fewest rounds to reach it, and otherwise the lowest training loss.
    /// </summary>
    /// <inheritdoc cref="Train(Func{Model}, LocalLoss, IReadOnlyList{Dataset}, TrainingOptions, CancellationToken)"/>
    public static TuningResult Tune(
        Func<Model> createModel,
        LocalLoss loss,
        IReadOnlyList<Dataset> shards,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    ) => Tune(createModel, ForEach(shards, loss), shards, options, cancellationToken);

    /// <summary>Tunes as the other overload does, for agents that each have their own loss.</summary>
    public static TuningResult Tune(
        Func<Model> createModel,
        IReadOnlyList<LocalLoss> losses,
        IReadOnlyList<Dataset> shards,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    ) => new Tuner(pilot => new(createModel, losses, shards, pilot), options ?? new(), cancellationToken).Run();

    /// <summary>Trains under each of several named options, with several seeds. A run that diverges is recorded, not thrown.</summary>
    /// <param name="createModel">Makes a new model each time it is called.</param>
    /// <param name="loss">Each agent's loss.</param>
    /// <param name="shards">Each agent's rows.</param>
    /// <param name="variants">The options to compare, by name.</param>
    /// <param name="seeds">How many seeds, from 1 to 1,000, counting up from each variant's own.</param>
    /// <param name="cancellationToken">Stops the comparison.</param>
    public static Comparison Compare(
        Func<Model> createModel,
        LocalLoss loss,
        IReadOnlyList<Dataset> shards,
        IReadOnlyDictionary<string, TrainingOptions> variants,
        int seeds = 3,
        CancellationToken cancellationToken = default
    )
    {
        ArgumentNullException.ThrowIfNull(variants);
        Require.AtLeast(variants.Count, 1, "The number of variants");
        Require.Between(seeds, 1, 1000);
        return new([
            .. from variant in variants
            from turn in Enumerable.Range(0, seeds)
            let options = variant.Value with
            {
                Seed = variant.Value.Seed + turn,
            }
            select ComparedRun.Of(variant.Key, options, watched => Train(createModel, loss, shards, watched, cancellationToken)),
        ]);
    }

    private static LocalLoss[] ForEach(IReadOnlyList<Dataset> shards, LocalLoss loss) => [.. Enumerable.Repeat(loss, shards?.Count ?? 0)];
}
