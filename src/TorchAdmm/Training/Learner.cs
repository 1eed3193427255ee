namespace TorchAdmm;

/// <summary>One agent of a run: its rows, loss, model and optimizer.</summary>
internal sealed class Learner(int rank, Model model, LocalLoss loss, Dataset shard, TrainingOptions options) : IDisposable
{
    private CompressedAdmm? _optimizer;
    private torch.optim.ILearningRateController[] _groups = [];

    public int Rank => rank;

    public Model Model => model;

    public Objective Objective { get; } = Objective.Of(loss);

    public Dataset Shard { get; } = shard.As(model.parameters().First(parameter => parameter.requires_grad).dtype);

    public RowSampler Sampler { get; } = new(shard.Rows, options.BatchSize, unchecked(options.Seed + rank));

    /// <summary>What its loss is multiplied by.</summary>
    public double Weight { get; set; } = 1;

    public CompressedAdmm Optimizer => _optimizer!;

    /// <summary>What the agent counts for under weighting by rows.</summary>
    public static double Mass(Dataset shard)
    {
        using var scope = torch.NewDisposeScope();
        return shard.Weights?.to(ScalarType.Float64).sum().item<double>() ?? shard.Rows;
    }

    public void Join(PeerGroup peers, AdmmOptions optimizerOptions, Description loop)
    {
        model.train();
        _optimizer = new(model, peers, optimizerOptions, [], loop);
        _groups = [.. _optimizer.ParamGroups];
    }

    public void ComputeGradient(int round)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        Optimizer.ZeroGradientsUnchecked();
        var value = Objective.Evaluate(model, Sampler.IsWhole ? Shard.Slice(0, Shard.Rows) : Shard.Select(Sampler.RowsOf(round)));
        if (!value.requires_grad)
            throw new InvalidOperationException($"The loss of agent {rank} does not depend on the model's parameters. Do not detach it.");
        (Weight == 1 ? value : value * Weight).backward();
    }

    public void ScaleLearningRate(double factor)
    {
        foreach (var group in _groups)
            group.LearningRate = group.InitialLearningRate * factor;
    }

    public void Dispose()
    {
        _optimizer?.Dispose();
        Shard.Dispose();
    }
}
