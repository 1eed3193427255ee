namespace TorchAdmm.Cli;

/// <summary>Data, model, loss and graph, ready to be trained on with any options.</summary>
internal sealed record Problem(PreparedData Data, ModelRecipe Recipe, LocalLoss Loss, Topology Topology) : IDisposable
{
    private const string Reading = "the rules for reading tables";

    /// <summary>What the table is called.</summary>
    public string Source { get; init; } = "";

    /// <summary>Whether the other agents have tables of their own, and so test rows of their own too.</summary>
    public bool HasOwnTable { get; init; }

    /// <summary>A run keeps the rules that it began with, and the first had no name.</summary>
    public static bool ReadsAsInVersion1(SavedHeader? saved) => saved is not null && saved.Settings[Reading] is null;

    public TrainingRun Train(TrainingOptions options, PeerGroup? peers, CancellationToken cancellationToken)
    {
        try
        {
            return InOwnUnits(
                peers is null
                    ? Simulation.Train(Recipe.Build, Loss, Data.Shards, Complete(options), cancellationToken)
                    : DistributedTraining.Train(peers, Recipe.Build, Loss, Data.Shards[0], Complete(options), cancellationToken)
            );
        }
        catch (TooFewAgentsException e)
        {
            throw new TooFewAgentsException(e.Message, InOwnUnits(e.Run));
        }
    }

    public TuningResult Tune(TrainingOptions options, CancellationToken cancellationToken) =>
        Simulation.Tune(Recipe.Build, Loss, Data.Shards, options with { Topology = Topology }, cancellationToken);

    public void Dispose() => Data.Dispose();

    private TrainingOptions Complete(TrainingOptions options) =>
        options with
        {
            Topology = Topology,
            TestData = Data.Test,
            CallersSettings = Recipe.AsInVersion1 ? null : new Description().Add(Reading, 2),
            Progress = options.Progress is { } report
                ? progress => report(progress.Latest is null ? progress : progress with { Latest = InOwnUnits(progress.Latest) })
                : null,
        };

    private TrainingRun InOwnUnits(TrainingRun run) => new(run.Result with { History = [.. run.History.Select(InOwnUnits)] });

    // Values to predict are standardised for training, but their losses are reported in their own units.
    private Measurement InOwnUnits(Measurement measurement)
    {
        double squareUnit = Math.Pow(Recipe.Schema.Label.Scale, 2);
        MetricValue Scaled(string name, MetricValue metric) =>
            name is Tally.TrainLoss or Tally.TestLoss
                ? new(metric.Overall * squareUnit, metric.ByAgent.ToDictionary(agent => agent.Key, agent => agent.Value * squareUnit))
                : metric;
        return measurement with
        {
            TrainLoss = measurement.TrainLoss * squareUnit,
            TestLoss = measurement.TestLoss * squareUnit,
            Metrics = measurement.Metrics.ToDictionary(metric => metric.Key, metric => Scaled(metric.Key, metric.Value)),
        };
    }
}
