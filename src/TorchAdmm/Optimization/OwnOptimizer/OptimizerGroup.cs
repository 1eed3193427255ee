using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>How one group of a TorchSharp optimizer answers a gradient. It reads the current settings, which schedulers change.</summary>
internal sealed class OptimizerGroup(OptimizerHelper optimizer, ParamGroup group)
{
    public double LearningRate => group.LearningRate;

    public double Momentum => Math.Clamp(MomentumOf(group), 0, 0.999);

    /// <summary>The share of the weights that a step takes away, apart from the gradient.</summary>
    public double DecoupledDecay => group.Options is AdamW.Options { weight_decay: { } decay } ? decay * LearningRate : 0;

    public bool Maximizes =>
        group.Options
            is SGD.Options { maximize: true }
                or ASGD.Options { maximize: true }
                or Adam.Options { maximize: true }
                or AdamW.Options { maximize: true }
                or Adadelta.Options { maximize: true }
                or RMSProp.Options { maximize: true }
                or Rprop.Options { maximize: true };

    public static double MomentumOf(torch.optim.ILearningRateController group) =>
        (group as torch.optim.IBetas)?.Betas.Item1 ?? (group as torch.optim.IMomentum)?.Momentum ?? 0;

    public static void SetMomentum(torch.optim.ILearningRateController group, double momentum)
    {
        if (group is torch.optim.IBetas adam)
            adam.Betas = (momentum, adam.Betas.Item2);
        else if (group is torch.optim.IMomentum heavy)
            heavy.Momentum = momentum;
    }

    /// <summary>Whether an optimizer is known to divide a gradient by its typical size.</summary>
    public static bool Normalises(OptimizerHelper? optimizer) =>
        optimizer is Adam or AdamW or Adamax or NAdam or RAdam or RMSProp or Adagrad;

    public static Dictionary<Parameter, OptimizerGroup> ByParameter(OptimizerHelper optimizer)
    {
        var groups = new Dictionary<Parameter, OptimizerGroup>(ReferenceEqualityComparer.Instance);
        foreach (var group in optimizer.ParamGroups.OfType<ParamGroup>())
        {
            var described = new OptimizerGroup(optimizer, group);
            foreach (var parameter in group.Parameters)
                groups[parameter] = described;
        }

        return groups;
    }

    /// <summary>
    /// The steady gradient that would move a weight by the learning rate in each step. For an unknown optimizer it is the smaller of
    /// the two kinds', since a correction that is too weak does less harm.
    /// </summary>
    public double GradientOfUnitStep(double typicalGradient, long steps)
    {
        double averaging = group is torch.optim.IMomentum ? 1 - Momentum : 1;
        return optimizer switch
        {
            SGD => averaging / (Momentum > 0 ? Math.Max(0.01, 1 - ((SGD.Options)group.Options).dampening ?? 1) : 1),
            ASGD => 1,
            Adagrad => typicalGradient * Math.Sqrt(steps),
            _ when Normalises(optimizer) => averaging * typicalGradient,
            _ => (1 - Momentum) * Math.Min(1, typicalGradient),
        };
    }
}
