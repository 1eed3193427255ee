namespace TorchAdmm;

/// <summary>What a run leaves, whatever its kind of model.</summary>
internal sealed record RunResult(
    torch.nn.Module Model,
    torch.nn.Module[] AgentModels,
    TrainingOptions Options,
    IReadOnlyList<Measurement> History,
    int Parameters,
    double? WorstAgentAccuracy,
    int? Rank
)
{
    public IReadOnlyList<Misfit> Misfits { get; init; } = [];

    public IReadOnlyList<PrivacyReport> Privacy { get; init; } = [];

    public int BackOffs { get; init; }

    /// <inheritdoc cref="ReplicaHost.RoundsWaited"/>
    public int RoundsWaited { get; init; }

    /// <summary>Since the run began or last resumed.</summary>
    public double MeasuringSeconds { get; init; }

    public int? BestRound { get; init; }

    public IReadOnlyDictionary<int, double> ValidationLosses { get; init; } = ValueDictionary<int, double>.Empty;
}

/// <summary>What training a <see cref="Workload{TModel, TBatch}"/> produced.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed class TrainingRun<TModel> : TrainingRun
    where TModel : torch.nn.Module
{
    internal TrainingRun(RunResult result)
        : base(result) { }

    /// <inheritdoc cref="TrainingRun.Model"/>
    public new TModel Model => (TModel)Result.Model;

    /// <inheritdoc cref="TrainingRun.AgentModels"/>
    public new IReadOnlyList<TModel> AgentModels => [.. Result.AgentModels.Cast<TModel>()];
}

/// <summary>What training produced. Disposing it disposes the models.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public class TrainingRun : IDisposable, IDisplayed
{
    internal TrainingRun(RunResult result)
    {
        Result = result;
        BytesPerNumber = new ModelState(result.Model).IsNarrow ? sizeof(float) : sizeof(double);
    }

    /// <summary>The mean of the agents' models, in evaluation mode. Any personal tensors are the first local agent's.</summary>
    public Model Model =>
        Result.Model as Model ?? throw new InvalidOperationException("Read this kind of model from the TrainingRun<TModel>.");

    /// <summary>
    /// If agents have personal tensors, the model of each agent in this process: the mean, with its own. Otherwise it is empty.
    /// </summary>
    public IReadOnlyList<Model> AgentModels => [.. Result.AgentModels.Cast<Model>()];

    /// <summary>The options in force, with every automatic setting filled in.</summary>
    public TrainingOptions Options => Result.Options;

    /// <summary>The measurements, in order.</summary>
    public IReadOnlyList<Measurement> History => Result.History;

    /// <summary>The measurement after the last round. Its bytes include the final averaging.</summary>
    public Measurement Final => History[^1];

    /// <summary>The ranks of which <see cref="Model"/> is the mean, and on whose rows it was last measured.</summary>
    public IReadOnlyList<int> AgentsCovered => Final.AgentsCovered;

    /// <summary>The ranks that were away at the end of a tolerant run, or dead in a simulated one.</summary>
    public IReadOnlyList<int> AgentsMissing => Final.AgentsMissing;

    /// <summary>Whether the run reached its tolerance.</summary>
    public bool Converged => Options.Tolerance > 0 && Final.GradientNorm <= Options.Tolerance;

    /// <summary>
    /// Under early stopping, the round that <see cref="Model"/> is from, and which <see cref="Final"/> then describes. Otherwise null.
    /// </summary>
    public int? BestRound => Result.BestRound;

    /// <summary>Under early stopping, the mean model's loss on the validation rows at each round that was checked.</summary>
    public IReadOnlyDictionary<int, double> ValidationLosses => Result.ValidationLosses;

    /// <summary>How often the run diverged at an automatic learning rate, and began again at a quarter of it. At most 6.</summary>
    public int BackOffs => Result.BackOffs;

    /// <summary>
    /// Under <see cref="TrainingOptions.Privacy"/>, what each agent in this process has spent. It covers the model and all that the agent
    /// sent. It does not cover <see cref="History"/>, whose figures are exact and were sent to nobody. Without privacy it is empty.
    /// </summary>
    public IReadOnlyList<PrivacyReport> Privacy => Result.Privacy;

    /// <summary>The number of trainable parameters that the agents share.</summary>
    public int Parameters => Result.Parameters;

    /// <summary>
    /// The lowest test accuracy of an agent's own model before the final averaging, or null if there is no test accuracy.
    /// </summary>
    public double? WorstAgentAccuracy => Result.WorstAgentAccuracy;

    /// <summary>Everything sent, over agents times rounds.</summary>
    public double BytesPerAgentRound => Final.BytesPerAgent / Math.Max(1, Final.Round);

    /// <summary>What a ring all-reduce of this model sends for each agent and round: 2 (N − 1) / N model sizes.</summary>
    public double AllReduceBytesPerAgentRound => 2.0 * (1 - 1.0 / Options.Topology!.Agents) * Parameters * BytesPerNumber;

    internal RunResult Result { get; }

    private int BytesPerNumber { get; }

    /// <summary>A last score on the rows of this process's agent alone. Null in a simulation.</summary>
    internal double? OwnScore(string name) =>
        Result.Rank is { } rank && Final.Metrics.TryGetValue(name, out var metric) && metric.ByAgent.TryGetValue(rank, out double score)
            ? score
            : null;

    /// <summary>Writes the history as a TensorBoard event file in a folder. See <see cref="Measurement.WriteTo"/> to watch a run live.</summary>
    public void SaveTensorBoard(string directory)
    {
        ArgumentException.ThrowIfNullOrEmpty(directory);
        var writer = torch.utils.tensorboard.SummaryWriter(directory);
        foreach (var measurement in History)
            measurement.WriteTo(writer);
    }

    /// <inheritdoc/>
    public void Dispose()
    {
        Array.ForEach([Result.Model, .. Result.AgentModels], model => model.Dispose());
        GC.SuppressFinalize(this);
    }

    /// <inheritdoc/>
    public override string ToString() =>
        FormattableString.Invariant($"{Options.Rule.Name} on a {Options.Topology}: loss {Final.TrainLoss:G4} after {Final.Round} rounds")
        + (AgentsMissing.Count > 0 ? $", without {Ranks.InWords(AgentsMissing)}" : "");

    string IDisplayed.ToHtml() => Html.Table(null, [], this.Facts().Select(fact => new[] { fact.Name, fact.Value }));
}
