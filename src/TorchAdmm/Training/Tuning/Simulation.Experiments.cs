namespace TorchAdmm;

public static partial class Simulation
{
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
}
