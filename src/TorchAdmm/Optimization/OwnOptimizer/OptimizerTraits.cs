using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// What a wrapped optimizer does to one of its parameter groups. TorchSharp's own optimizers are known. Any other is measured while it
/// runs, which finds everything but its weight decay. To state that, or to overrule a measurement, call <see cref="Register"/>.
/// </summary>
public readonly record struct OptimizerTraits
{
    /// <summary>λ, at least 0, if it adds λ times the weights to the gradient, as SGD and Adam do.</summary>
    public double WeightDecay { get; init; }

    /// <summary>λ, at least 0, if each step takes the learning rate times λ of the weights away, as AdamW does.</summary>
    public double DecoupledWeightDecay { get; init; }

    /// <summary>In [0, 1): the share of one step that carries over into the next. It is measured if it is null.</summary>
    public double? Momentum { get; init; }

    /// <summary>Whether its steps are about as long whatever the size of the gradients, as Adam's are. It is measured if it is null.</summary>
    public bool? Normalises { get; init; }

    /// <summary>Whether it climbs the gradient. It is measured if it is null.</summary>
    internal bool? Maximizes { get; init; }

    /// <summary>
    /// Adds a kind of optimizer, with those derived from it, to the table for this process. Call it on every agent before wrapping one.
    /// It replaces any earlier entry for that kind, so for a class derived from one of TorchSharp's it must state the weight decay again.
    /// </summary>
    /// <param name="describe">Gives the traits of one of an optimizer's groups. It is called in every step, so they may change.</param>
    public static void Register<TOptimizer>(Func<TOptimizer, ParamGroup, OptimizerTraits> describe)
        where TOptimizer : OptimizerHelper
    {
        ArgumentNullException.ThrowIfNull(describe);
        OptimizerTable.Add(describe);
    }
}
