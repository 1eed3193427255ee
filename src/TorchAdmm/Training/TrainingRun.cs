namespace TorchAdmm;

/// <summary>What training produced. Disposing it disposes the model.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed class TrainingRun : IDisposable, IDisplayed
{
    internal TrainingRun(
        Model model,
        TrainingOptions options,
        IReadOnlyList<Measurement> history,
        int parameters,
        double? worstAgentAccuracy
    )
    {
        (Model, Options, History, Parameters, WorstAgentAccuracy) = (model, options, history, parameters, worstAgentAccuracy);
        BytesPerNumber = new ModelState(model).IsNarrow ? sizeof(float) : sizeof(double);
    }

    /// <summary>The mean of the agents' models, in evaluation mode.</summary>
    public Model Model { get; }

    /// <summary>The options in force, with every automatic setting filled in.</summary>
    public TrainingOptions Options { get; }

    /// <summary>The measurements, in order.</summary>
    public IReadOnlyList<Measurement> History { get; }

    /// <summary>The measurement after the last round. Its bytes include the final averaging.</summary>
    public Measurement Final => History[^1];

    /// <summary>Whether the run reached its tolerance.</summary>
    public bool Converged => Options.Tolerance > 0 && Final.GradientNorm <= Options.Tolerance;

    /// <summary>The number of trainable parameters.</summary>
    public int Parameters { get; }

    /// <summary>
    /// The lowest test accuracy of an agent's own model before the final averaging, or null if there is no test accuracy.
    /// </summary>
    public double? WorstAgentAccuracy { get; }

    /// <summary>Everything sent, over agents times rounds.</summary>
    public double BytesPerAgentRound => Final.BytesPerAgent / Math.Max(1, Final.Round);

    /// <summary>What a ring all-reduce of this model sends for each agent and round: 2 (N − 1) / N model sizes.</summary>
    public double AllReduceBytesPerAgentRound => 2.0 * (1 - 1.0 / Options.Topology!.Agents) * Parameters * BytesPerNumber;

    private int BytesPerNumber { get; }

    /// <inheritdoc/>
    public void Dispose() => Model.Dispose();

    /// <inheritdoc/>
    public override string ToString() =>
        FormattableString.Invariant(
            $"{Options.Algorithm.Name()} on a {Options.Topology}: loss {Final.TrainLoss:G4} after {Final.Round} rounds"
        );

    string IDisplayed.ToHtml() => Html.Table(null, [], this.Facts().Select(fact => new[] { fact.Name, fact.Value }));
}
