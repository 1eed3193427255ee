using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// The squared loss has an unbounded gradient, so a rate that suits a classifier can make it diverge. For a linear model its
/// curvature is twice the top eigenvalue of the features' second moment, and that serves as a guide for other models too.
/// </summary>
internal static class Curvature
{
    private const int SampledRows = 2000;
    private const int Iterations = 20;
    private const int CellsAtOnce = 1 << 20;

    /// <summary>0 where nothing is known, or nothing depends on it.</summary>
    public static double Of(torch.nn.Module model, Objective objective, Dataset shard, TrainingOptions options)
    {
        bool hasOwnRate = options.LearningRate is not null || options.LocalOptimizer is not null;
        bool normalisesItsInput = model is Sequential && model.children().FirstOrDefault() is BatchNorm1d or LayerNorm;
        bool isTable = shard.Sparse is not null || (shard.Features.is_floating_point() && shard.Features.dim() == 2);
        if (hasOwnRate || normalisesItsInput || !isTable || objective.Rows?.Targets != Targets.Values)
            return 0;

        // A small batch is also steep along each of its own rows.
        double ofBatch = options.BatchSize < shard.Rows ? SteepRow(shard) / options.BatchSize : 0;

        // Features that are not centred move all their weights in step. A short message names only a few, and the rest then overshoot.
        var (eigenvalue, offCentre) = SecondMoment(shard);
        double ofCompression = options.Rule.Has(Features.Compressor) ? 2 * offCentre : 0;
        double curvature = 2 * (eigenvalue + ofBatch + ofCompression);
        return double.IsFinite(curvature) ? curvature : 0;
    }

    // The bias is one more feature, which is always 1.
    private static (double TopEigenvalue, double SquaredMean) SecondMoment(Dataset shard)
    {
        using var scope = torch.NewDisposeScope();
        long[] sample = [.. shard.Spread(SampledRows)];
        var features = shard.Select(sample, takesSparse: true).Features.cpu().to(ScalarType.Float64);
        var random = RandomStream.For(0, Purpose.Curvature);
        var direction = torch.tensor(Enumerable.Range(0, (int)shard.Width + 1).Select(_ => random.NextGaussian()).ToArray()).unsqueeze(1);
        for (int i = 0; i < Iterations; i++)
        {
            direction /= direction.norm();
            var outputs = features.mm(direction.narrow(0, 1, shard.Width)) + direction[0];
            direction = torch.cat([outputs.sum(dim: 0, keepdim: true), features.t().mm(outputs)]);
        }

        var mean = features.t().mm(torch.ones([sample.Length, 1], ScalarType.Float64)) / sample.Length;
        return (direction.norm().ToDouble() / sample.Length, mean.square().sum().ToDouble());
    }

    // E|x|⁴ / E|x|² over every row. It is the usual squared length where rows are alike, and that of the longest where a few stand out.
    private static double SteepRow(Dataset shard)
    {
        double[] squares = new double[shard.Rows];
        if (shard.Sparse is { } sparse)
        {
            for (int row = 0; row < shard.Rows; row++)
                squares[row] = VectorMath.Dot(sparse.ValuesOf(row), sparse.ValuesOf(row));
        }
        else
        {
            for (int start = 0, size = (int)Math.Max(1, CellsAtOnce / Math.Max(1, shard.Width)); start < shard.Rows; start += size)
            {
                using var scope = torch.NewDisposeScope();
                int rows = Math.Min(size, shard.Rows - start);
                shard.Slice(start, rows).Features.cpu().to(ScalarType.Float64).square().sum(dim: 1).Read(0, squares.AsSpan(start, rows));
            }
        }

        return squares.Sum(square => (1 + square) * (1 + square)) / squares.Sum(square => 1 + square);
    }
}
