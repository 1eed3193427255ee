using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>An optimizer as a user might write one: it keeps its state to itself, and tells nothing but its learning rate.</summary>
internal abstract class HandWrittenOptimizer : OptimizerHelper
{
    private readonly (Parameter Weights, Tensor Average)[] _parameters;

    protected HandWrittenOptimizer(IEnumerable<Parameter> parameters, double rate)
    {
        _parameters = [.. parameters.Select(weights => (weights, torch.zeros_like(weights).DetachFromDisposeScope()))];
        var options = new OptimizerOptions { LearningRate = rate, InitialLearningRate = rate };
        _parameter_groups = [new ParamGroup { Parameters = [.. _parameters.Select(pair => pair.Weights)], Options = options }];
    }

    public override Tensor step(Func<Tensor>? closure = null) =>
        _step<ParamGroup>(
            group =>
            {
                foreach (var (weights, average) in _parameters)
                {
                    if (weights.grad is { } gradient)
                        Update(weights, gradient, average, group.LearningRate);
                }
            },
            closure
        );

    /// <param name="weights">To be moved in place.</param>
    /// <param name="gradient">Theirs.</param>
    /// <param name="average">A tensor of their shape that is kept from step to step. It starts at zero.</param>
    /// <param name="rate">The learning rate.</param>
    protected abstract void Update(Tensor weights, Tensor gradient, Tensor average, double rate);

    protected override void Dispose(bool disposing)
    {
        if (disposing)
            Array.ForEach(_parameters, pair => pair.Average.Dispose());
        base.Dispose(disposing);
    }
}
