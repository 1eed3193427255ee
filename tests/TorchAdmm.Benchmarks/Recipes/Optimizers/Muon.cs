using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>
/// Muon (Jordan et al. 2024): a matrix moves along its momentum, with all singular values brought near 1. A vector counts as one row.
/// </summary>
internal sealed class Muon(IEnumerable<Parameter> parameters, double rate) : HandWrittenOptimizer(parameters, rate)
{
    private const double Momentum = 0.95;

    protected override void Update(Tensor weights, Tensor gradient, Tensor average, double rate)
    {
        average.mul_(Momentum).add_(gradient);
        var ahead = gradient + Momentum * average;
        var matrix = ahead.reshape(weights.dim() > 1 ? weights.size(0) : 1, -1);
        var direction = matrix.size(0) > matrix.size(1) ? Orthogonalised(matrix.t()).t() : Orthogonalised(matrix);
        weights.add_(direction.reshape(weights.shape), -rate);
    }

    /// <summary>Five steps of a Newton-Schulz iteration, for a matrix that is no taller than it is wide.</summary>
    private static Tensor Orthogonalised(Tensor matrix)
    {
        var x = matrix / (matrix.norm() + 1e-7);
        for (int step = 0; step < 5; step++)
        {
            var gram = x.mm(x.t());
            x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram.mm(gram)).mm(x);
        }

        return x;
    }
}
