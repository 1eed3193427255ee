namespace TorchAdmm.ML;

/// <summary>The settings of an <see cref="AdmmTrainer"/>.</summary>
public sealed record AdmmTrainerOptions
{
    /// <summary>A Boolean column for binary classification, a key for multiclass, and Single for regression.</summary>
    public string LabelColumnName { get; init; } = "Label";

    /// <summary>A vector of Single of known size.</summary>
    public string FeatureColumnName { get; init; } = "Features";

    /// <summary>A Single column for how much each row counts. None by default.</summary>
    public string? ExampleWeightColumnName { get; init; }

    /// <summary>If set, rows with the same value in this column go to the same agent, and the partitioner is not used.</summary>
    public string? SiteColumnName { get; init; }

    /// <summary>
    /// Sites are compared before training, and a difference that cannot be meant, such as other units, is refused. This lists where they
    /// may differ as they like: features by their slot names, the label column, or the feature column for all features.
    /// </summary>
    public IReadOnlyList<string> AcceptedDifferences { get; init; } = [];

    /// <summary>From 1 to 10,000. By default as many as the topology or the sites have, or else 8.</summary>
    public int? Agents { get; init; }

    /// <summary>How rows are dealt to agents. At random by default.</summary>
    public Partitioner Partitioner { get; init; } = Partitioner.Iid;

    /// <summary>
    /// The widths of the built-in model's ReLU layers. With none, the default, it is linear. It standardises its own inputs.
    /// </summary>
    public IReadOnlyList<int> HiddenLayers { get; init; } = [];

    /// <summary>
    /// Makes your own module from the numbers of inputs and outputs, in place of the built-in model. It gets the features as they are,
    /// and gives one logit, one logit a class, or one value.
    /// </summary>
    public Func<int, int, Model>? ModelFactory { get; init; }

    /// <summary>By default the logistic, cross-entropy or squared loss.</summary>
    public LocalLoss? Loss { get; init; }

    /// <summary>
    /// The settings of the run. Rows always count equally, as in ML.NET's own trainers, and a seed of 0 stands for one drawn from the
    /// <c>MLContext</c>. By default a small linear regression uses full batches, and a linear model of sparse features takes
    /// 1,000 rounds or 10 epochs, whichever is more.
    /// </summary>
    public TrainingOptions? Training { get; init; }
}
