using TorchSharp.Modules;
using IBetas = TorchSharp.torch.optim.IBetas;
using ILearningRateController = TorchSharp.torch.optim.ILearningRateController;
using IMomentum = TorchSharp.torch.optim.IMomentum;

namespace TorchAdmm;

/// <summary>
/// Our optimizer has a momentum, so <c>CyclicLR</c> takes every group for one that has too, and fails with a null reference.
/// These stand in for the groups that have none. Each is of the same type and shares the settings, so users can still cast it.
/// </summary>
internal static class MomentumGuard
{
    private interface IRefusesMomentum : IMomentum
    {
        double IMomentum.Momentum
        {
            get => ((IBetas)this).Betas.Item1;
            set =>
                throw new ArgumentException(
                    "This optimizer has betas, and no momentum to cycle. Give the scheduler cycle_momentum: false."
                );
        }
    }

    // OneCycleLR sets it by default, and has always run with these optimizers under ours.
    private interface IIgnoresMomentum : IMomentum
    {
        double IMomentum.Momentum
        {
            get => 0;
            set { }
        }
    }

    public static ILearningRateController Around(ILearningRateController group)
    {
        ParamGroup? guard = group switch
        {
            Adam.ParamGroup => new OfAdam(),
            AdamW.ParamGroup => new OfAdamW(),
            Adamax.ParamGroup => new OfAdamax(),
            NAdam.ParamGroup => new OfNAdam(),
            RAdam.ParamGroup => new OfRAdam(),
            Adagrad.ParamGroup => new OfAdagrad(),
            Adadelta.ParamGroup => new OfAdadelta(),
            ASGD.ParamGroup => new OfAsgd(),
            Rprop.ParamGroup => new OfRprop(),
            _ => null,
        };
        if (guard is null || guard.GetType().BaseType != group.GetType())
            return group;
        (guard.Parameters, guard.Options) = (((ParamGroup)group).Parameters, ((ParamGroup)group).Options);
        return guard;
    }

    private sealed class OfAdam : Adam.ParamGroup, IRefusesMomentum;

    private sealed class OfAdamW : AdamW.ParamGroup, IRefusesMomentum;

    private sealed class OfAdamax : Adamax.ParamGroup, IRefusesMomentum;

    private sealed class OfNAdam : NAdam.ParamGroup, IRefusesMomentum;

    private sealed class OfRAdam : RAdam.ParamGroup, IRefusesMomentum;

    private sealed class OfAdagrad : Adagrad.ParamGroup, IIgnoresMomentum;

    private sealed class OfAdadelta : Adadelta.ParamGroup, IIgnoresMomentum;

    private sealed class OfAsgd : ASGD.ParamGroup, IIgnoresMomentum;

    private sealed class OfRprop : Rprop.ParamGroup, IIgnoresMomentum;
}
