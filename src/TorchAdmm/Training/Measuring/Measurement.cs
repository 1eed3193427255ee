using static System.FormattableString;

namespace TorchAdmm;

/// <summary>
/// A run's state after some rounds. Losses, accuracies and the gradient are those of the mean model of <see cref="AgentsCovered"/>, on their rows.
/// </summary>
public sealed record Measurement
{
    /// <summary>The number of rounds run.</summary>
    public int Round { get; init; }

    /// <summary>The ranks that were measured, in order. In tolerant mode and under simulated faults they need not be all.</summary>
    public IReadOnlyList<int> AgentsCovered { get; init; } = Ranks.None;

    /// <summary>The other ranks, whose models and rows have no part in these figures.</summary>
    public IReadOnlyList<int> AgentsMissing { get; init; } = Ranks.None;

    /// <summary>The time since training began, earlier measurements included.</summary>
    public double Seconds { get; init; }

    /// <summary>The bytes that an agent has sent so far, on average, with headers and handshake.</summary>
    public double BytesPerAgent { get; init; }

    /// <summary>The mean over the agents of their losses on all their rows, with penalties.</summary>
    public double TrainLoss { get; init; }

    /// <summary>‖Σ ∇f_i(mean x)‖, the norm of the gradient of the sum of those losses. In the last measurement across processes, without
    /// a tolerance, it is an estimate, with a standard error of at most 3%, for a model of over 8,192 parameters. It is NaN in a measurement that
    /// only samples the rows, as <see cref="TrainingOptions.MeasureEvery"/> describes.</summary>
    public double GradientNorm { get; init; }

    /// <summary>‖X − mean x‖, the Frobenius norm of the agents' distances from their mean.</summary>
    public double ConsensusError { get; init; }

    /// <summary>The share of training rows classified correctly, from 0 to 1. Null unless the labels are classes.</summary>
    public double? TrainAccuracy { get; init; }

    /// <summary>The loss on the test rows, without penalties. Where losses differ by agent, it is the lowest rank's.</summary>
    public double? TestLoss { get; init; }

    /// <summary>
    /// The share of test rows classified correctly, from 0 to 1. Null without test rows, or unless the labels are classes.
    /// </summary>
    public double? TestAccuracy { get; init; }

    /// <summary>
    /// The losses and metrics, overall and for each agent, by names such as <c>train_loss</c> and <c>test_accuracy</c>. They are there
    /// for a <see cref="Workload{TModel, TBatch}"/>, for a run with personal parameters, and across processes.
    /// </summary>
    public IReadOnlyDictionary<string, MetricValue> Metrics { get; init; } = ValueDictionary<string, MetricValue>.Empty;

    /// <summary>Adds every figure to TensorBoard, at this round. An agent's own metrics go under <c>NAME/agent_RANK</c>.</summary>
    /// <param name="writer">From <c>torch.utils.tensorboard.SummaryWriter</c>.</param>
    public void WriteTo(TorchSharp.Modules.SummaryWriter writer)
    {
        ArgumentNullException.ThrowIfNull(writer);
        var figures = new Dictionary<string, double?>
        {
            ["seconds"] = Seconds,
            ["bytes_per_agent"] = BytesPerAgent,
            ["gradient_norm"] = double.IsNaN(GradientNorm) ? null : GradientNorm,
            ["consensus_error"] = ConsensusError,
            [MetricSums.TrainLoss] = TrainLoss,
            [MetricSums.TrainAccuracy] = TrainAccuracy,
            [MetricSums.TestLoss] = TestLoss,
            [MetricSums.TestAccuracy] = TestAccuracy,
        };
        foreach (var (name, metric) in Metrics)
        {
            figures.TryAdd(name, metric.Overall);
            foreach (var (rank, value) in metric.ByAgent)
                figures[Invariant($"{name}/agent_{rank}")] = value;
        }

        foreach (var (name, value) in figures.Where(figure => figure.Value is not null))
            writer.add_scalar(name, (float)value!.Value, Round);
    }
}

/// <summary>How far a run has come.</summary>
/// <param name="Round">The number of rounds run.</param>
/// <param name="Rounds">The most that it will run.</param>
/// <param name="Latest">The last measurement, if any.</param>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed record TrainingProgress(int Round, int Rounds, Measurement? Latest) : IDisplayed
{
    /// <summary>What an agent in this process has sent so far, on average.</summary>
    internal double BytesSent { get; init; }

    /// <summary>One line for a log or a progress bar.</summary>
    public override string ToString() =>
        Invariant($"round {Round}/{Rounds}")
        + Latest switch
        {
            null => "",
            { TestAccuracy: { } accuracy } => Invariant($"  loss {Latest.TrainLoss:G4}  accuracy {100 * accuracy:0.0}%"),
            { GradientNorm: double.NaN } => Invariant($"  loss {Latest.TrainLoss:G4}"),
            _ => Invariant($"  loss {Latest.TrainLoss:G4}  gradient {Latest.GradientNorm:0.0e+0}"),
        };

    string IDisplayed.ToHtml() => Invariant($"<progress value=\"{Round}\" max=\"{Rounds}\"></progress> {Html.Escape(this)}");
}
