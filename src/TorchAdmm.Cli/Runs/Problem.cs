namespace TorchAdmm.Cli;

/// <summary>Data, model, loss and graph, ready to be trained on with any options.</summary>
internal sealed record Problem(PreparedData Data, ModelRecipe Recipe, LocalLoss Loss, Topology Topology) : IDisposable
{
    public TrainingRun Train(TrainingOptions options, PeerGroup? peers, CancellationToken cancellationToken)
    {
        options = options with { Topology = Topology, TestData = Data.Test };
        var run = peers is null
            ? Simulation.Train(Recipe.Build, Loss, Data.Shards, options, cancellationToken)
            : DistributedTraining.Train(peers, Recipe.Build, Loss, Data.Shards[0], options, cancellationToken);

        // Values to predict are standardised for training, but their losses are reported in their own units.
        double squareUnit = Math.Pow(Recipe.Schema.Label.Scale, 2);
        var history = run.History.Select(m => m with { TrainLoss = m.TrainLoss * squareUnit, TestLoss = m.TestLoss * squareUnit });
        return new(run.Result with { History = [.. history] });
    }

    public TuningResult Tune(TrainingOptions options, CancellationToken cancellationToken) =>
        Simulation.Tune(Recipe.Build, Loss, Data.Shards, options with { Topology = Topology }, cancellationToken);

    public void Dispose() => Data.Dispose();
}
