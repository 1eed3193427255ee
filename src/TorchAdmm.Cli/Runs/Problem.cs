namespace TorchAdmm.Cli;

/// <summary>Data, model, loss and graph, ready to be trained on with any options.</summary>
internal sealed record Problem(PreparedData Data, ModelRecipe Recipe, LocalLoss Loss, Topology Topology) : IDisposable
{
    /// <summary>What the table is called.</summary>
    public string Source { get; init; } = "";

    /// <summary>Whether the rows are a table of text, and not images or synthetic.</summary>
    public bool IsFile { get; init; }

    /// <summary>Whether the other agents have tables of their own, and so test rows of their own too.</summary>
    public bool HasOwnTable { get; init; }

    /// <summary>Whether the user chose the graph. If not, sites meet on a ring, and then train on the graph that suits the rule.</summary>
    public bool HasGivenTopology { get; init; }

    /// <summary>What all agents must have alike.</summary>
    public Description Settings { get; init; } = new();

    /// <summary>Whether rare categories and ids were kept at this site.</summary>
    public bool IsDiscreet { get; init; }

    private Topology? GivenTopology => HasGivenTopology ? Topology : null;

    private double SquareUnit => Math.Pow(Recipe.Schema.Label.Scale, 2);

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
        catch (InsufficientMemoryException e) when (Recipe.Schema.IsSparse)
        {
            throw new InsufficientMemoryException(
                $"{e.Message} The model has {Recipe.Schema.Inputs:N0} inputs. {Recipe.Schema.Widest()}",
                e
            );
        }
    }

    public LinkProfile MeasureLink(TrainingOptions options, PeerGroup peers, CancellationToken cancellationToken)
    {
        using var threads = new TorchThreads(options.Threads ?? 1);
        using var obedience = peers.Mailbox.Obey(cancellationToken);
        using var models = new ModelSource(Recipe.Build, options.Seed);

        // These gradients are only timed, so they need no privacy.
        using var task = DatasetTask.Of(Loss, Data.Shards[0], peers.Rank, options with { EarlyStopping = null });
        using var replica = new Replica(peers.Rank, models.First, task, options);
        var gradient = new BatchGradient(options);
        int round = 0;
        return LinkProfile.Measure(peers, () => gradient.Compute(replica, round++), options with { Topology = GivenTopology });
    }

    public TuningResult Tune(TrainingOptions options, CancellationToken cancellationToken) =>
        Simulation.Tune(Recipe.Build, Loss, Data.Shards, options with { Topology = GivenTopology }, cancellationToken);

    public void Dispose() => Data.Dispose();

    private TrainingOptions Complete(TrainingOptions options) =>
        options with
        {
            Topology = GivenTopology,
            TestData = Data.Test,
            SiteNames = Data.SiteNames?.Count == Topology.Agents ? Data.SiteNames : null,
            CallersSettings = PreparationRules.Describe(
                Recipe.AsInVersion1,
                IsDiscreet,
                Recipe.Schema.Features.Any(column => column.LogUnit is not null)
            ),
            Progress = options.Progress is { } report
                ? progress => report(progress.Latest is null ? progress : progress with { Latest = InOwnUnits(progress.Latest) })
                : null,
        };

    private TrainingRun InOwnUnits(TrainingRun run) =>
        new(
            run.Result with
            {
                History = [.. run.History.Select(InOwnUnits)],
                ValidationLosses = run.ValidationLosses.ToDictionary(check => check.Key, check => check.Value * SquareUnit),
            }
        );

    // Values to predict are standardised for training, but their losses are reported in their own units.
    private Measurement InOwnUnits(Measurement measurement)
    {
        MetricValue Scaled(string name, MetricValue metric) =>
            name is MetricSums.TrainLoss or MetricSums.TestLoss
                ? new(metric.Overall * SquareUnit, metric.ByAgent.ToDictionary(agent => agent.Key, agent => agent.Value * SquareUnit))
                : metric;
        return measurement with
        {
            TrainLoss = measurement.TrainLoss * SquareUnit,
            TestLoss = measurement.TestLoss * SquareUnit,
            Metrics = measurement.Metrics.ToDictionary(metric => metric.Key, metric => Scaled(metric.Key, metric.Value)),
        };
    }
}
