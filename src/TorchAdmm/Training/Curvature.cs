namespace TorchAdmm;

/// <summary>
/// The squared loss has an unbounded gradient, so a rate that suits a classifier can make it diverge. For a linear model its
/// curvature is twice the top eigenvalue of the features' second moment, and that serves as a guide for other models too.
/// </summary>
internal static class Curvature
{
    private const int MaxRows = 2000,
        Iterations = 20;

    /// <summary>0 where nothing is known, or nothing depends on it.</summary>
    public static double Of(LocalLoss loss, Dataset shard, TrainingOptions options)
    {
        if (
            options.LearningRate is not null
            || options.LocalOptimizer is not null
            || Objective.Of(loss).Rows?.Targets != Targets.Values
            || !shard.Features.is_floating_point()
            || shard.Features.dim() != 2
        )
            return 0;

        using var scope = torch.NewDisposeScope();
        var features = shard.Features.narrow(0, 0, Math.Min(MaxRows, shard.Rows)).cpu().to(ScalarType.Float64);
        features = torch.cat([features, torch.ones([features.size(0), 1], ScalarType.Float64)], 1);
        var random = RandomStream.For(0, Purpose.Damping);
        var direction = torch.tensor(Enumerable.Range(0, (int)features.size(1)).Select(_ => random.NextGaussian()).ToArray());
        for (int i = 0; i < Iterations; i++)
            direction = features.t().mv(features.mv(direction / direction.norm()));

        // A small batch is also steep along each of its own rows.
        double ofBatch = options.BatchSize < shard.Rows ? features.square().sum().ToDouble() / options.BatchSize : 0;
        return 2 * (direction.norm().ToDouble() + ofBatch) / features.size(0) is var top && double.IsFinite(top) ? top : 0;
    }
}
