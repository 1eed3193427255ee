using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>What is known of one group of a TorchSharp optimizer without watching it. It reads the current settings, which schedulers change.</summary>
internal sealed class OptimizerGroup
{
    private readonly OptimizerHelper _optimizer;
    private readonly ParamGroup _group;
    private readonly OptimizerTable.Row _row;

    private OptimizerGroup(OptimizerHelper optimizer, ParamGroup group)
    {
        _optimizer = optimizer;
        _group = group;
        _row = OptimizerTable.Find(optimizer, group);

        // A class that derives from a known optimizer may do something else in its step.
        var stepOwner = optimizer.GetType().GetMethod(nameof(optimizer.step), [typeof(Func<Tensor>)])!.DeclaringType;
        bool stepsAsListed = stepOwner == _row.Optimizer;
        Fault = stepsAsListed ? _row.Fault : null;
        HasFormula = stepsAsListed && _row.Response != Response.Unknown && Fault is null;
    }

    /// <summary>Whether <see cref="Momentum"/>, <see cref="Normalises"/> and <see cref="GradientOfUnitStep"/> are more than guesses.</summary>
    public bool HasFormula { get; }

    /// <summary>What is wrong with the optimizer itself, if anything.</summary>
    public string? Fault { get; }

    public OptimizerTraits Traits => _row.Describe(_optimizer, _group);

    public double LearningRate => _group.LearningRate;

    public double Momentum => Math.Clamp(MomentumOf(_group), 0, 0.999);

    /// <summary>Whether it divides a gradient by its typical size.</summary>
    public bool Normalises => _row.Response is Response.Normalised or Response.Accumulated;

    public static double MomentumOf(torch.optim.ILearningRateController group) =>
        (group as torch.optim.IBetas)?.Betas.Item1 ?? (group as torch.optim.IMomentum)?.Momentum ?? 0;

    public static void SetMomentum(torch.optim.ILearningRateController group, double momentum)
    {
        if (group is torch.optim.IBetas adam)
            adam.Betas = (momentum, adam.Betas.Item2);
        else if (group is torch.optim.IMomentum heavy)
            heavy.Momentum = momentum;
    }

    public static IEnumerable<OptimizerGroup> Of(OptimizerHelper optimizer) =>
        optimizer.ParamGroups.OfType<ParamGroup>().Select(group => new OptimizerGroup(optimizer, group));

    public static Dictionary<Parameter, OptimizerGroup> ByParameter(OptimizerHelper optimizer)
    {
        var groups = new Dictionary<Parameter, OptimizerGroup>(ReferenceEqualityComparer.Instance);
        foreach (var group in Of(optimizer))
        {
            foreach (var parameter in group._group.Parameters)
                groups[parameter] = group;
        }

        return groups;
    }

    /// <summary>
    /// The steady gradient that would move a weight by the learning rate in each step. Without a formula it is the smaller of SGD's
    /// and Adam's, since a correction that is too weak does less harm.
    /// </summary>
    public double GradientOfUnitStep(double typicalGradient, long steps)
    {
        double averaging = _group is torch.optim.IMomentum ? 1 - Momentum : 1;
        double dampening = Momentum > 0 && _group.Options is SGD.Options { dampening: { } share } ? share : 0;
        return _row.Response switch
        {
            Response.Linear => averaging / Math.Max(0.01, 1 - dampening),
            Response.Normalised => averaging * typicalGradient,
            Response.Accumulated => typicalGradient * Math.Sqrt(steps),
            _ => (1 - Momentum) * Math.Min(1, typicalGradient),
        };
    }
}
