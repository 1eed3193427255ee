namespace TorchAdmm;

/// <summary>
/// A model of any kind with its loss and metrics, for batches of any kind. The functions are called inside a dispose scope, and from
/// several threads at once.
/// </summary>
/// <typeparam name="TModel">Any module: one with several inputs or outputs, or one loaded from TorchScript.</typeparam>
/// <typeparam name="TBatch">Whatever the agents' sources yield, such as a <c>DataLoader</c>'s dictionaries.</typeparam>
/// <param name="CreateModel">Makes a new model each time it is called. All agents start from the weights of the first.</param>
/// <param name="Loss">The mean over a batch's rows.</param>
public sealed record Workload<TModel, TBatch>(Func<TModel> CreateModel, Func<TModel, TBatch, Tensor> Loss)
    where TModel : torch.nn.Module
{
    /// <summary>
    /// Each gives a mean over a batch's rows. One named NAME is reported as <c>train_NAME</c> and <c>test_NAME</c> in
    /// <see cref="Measurement.Metrics"/>. One named <c>accuracy</c> also fills the measurement's accuracies.
    /// </summary>
    public IDictionary<string, Func<TModel, TBatch, double>> Metrics { get; init; } =
        new Dictionary<string, Func<TModel, TBatch, double>>();

    /// <summary>What a batch counts for in a mean. By default it is the first dimension of the first tensor in it.</summary>
    public Func<TBatch, double>? Rows { get; init; }

    /// <summary>How many of an agent's training batches a measurement reads, at least 1. It is 32 by default.</summary>
    public int MeasuredBatches { get; init; } = 32;
}

/// <summary>
/// One agent's batches. Each source is enumerated many times, and owns the tensors that it yields, as a <c>DataLoader</c> does.
/// </summary>
/// <param name="Train">One batch a round. When it ends, it starts again. It may be endless.</param>
/// <param name="Test">Read to its end at each measurement, if given.</param>
public sealed record AgentData<TBatch>(IEnumerable<TBatch> Train, IEnumerable<TBatch>? Test = null)
{
    /// <summary>Read to its end at each check of <see cref="TrainingOptions.EarlyStopping"/>. It must give the same batches each time.</summary>
    public IEnumerable<TBatch>? Validation { get; init; }

    /// <summary>
    /// <see cref="TrainingOptions.Privacy"/> draws its own batches, and needs this: from some numbers of training rows, below
    /// <see cref="RowCount"/>, to a batch of them. It is called inside a dispose scope. <see cref="Train"/> is then only measured on.
    /// </summary>
    public Func<long[], TBatch>? SelectRows { get; init; }

    /// <summary>How many training rows <see cref="SelectRows"/> has.</summary>
    public int RowCount { get; init; }
}
