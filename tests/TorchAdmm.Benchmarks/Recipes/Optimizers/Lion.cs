using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>Lion (Chen et al. 2023): every weight moves by the learning rate, against the sign of a running average.</summary>
internal sealed class Lion(IEnumerable<Parameter> parameters, double rate, double decay = 0) : HandWrittenOptimizer(parameters, rate)
{
    protected override void Update(Tensor weights, Tensor gradient, Tensor average, double rate)
    {
        var direction = (0.9 * average + 0.1 * gradient).sign();
        weights.mul_(1 - rate * decay).add_(direction, -rate);
        average.mul_(0.99).add_(gradient, 0.01);
    }
}
