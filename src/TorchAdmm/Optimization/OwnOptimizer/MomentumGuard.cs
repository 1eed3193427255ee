using System.Reflection;
using TorchSharp.Modules;
using IBetas = TorchSharp.torch.optim.IBetas;
using ILearningRateController = TorchSharp.torch.optim.ILearningRateController;
using IMomentum = TorchSharp.torch.optim.IMomentum;

namespace TorchAdmm;

/// <summary>
/// Our optimizer has a momentum, so TorchSharp's cyclic schedulers take each of its groups for one that has too, and would fail with a
/// null reference. A group without a momentum is therefore shown to them as a stand-in, which shares its settings.
/// Users cast a group to its own type, such as <c>AdamW.ParamGroup</c>, so each type needs a stand-in that derives from it.
/// </summary>
internal static class MomentumGuard
{
    private static readonly Dictionary<Type, Type> StandInOf = typeof(MomentumGuard)
        .GetNestedTypes(BindingFlags.NonPublic)
        .Where(type => type.IsSubclassOf(typeof(ParamGroup)))
        .ToDictionary(type => type.BaseType!);

    private interface IStandIn : IMomentum
    {
        // OneCycleLR cycles betas by itself, and sets this by default in a group without any. That is ignored.
        double IMomentum.Momentum
        {
            get => (this as IBetas)?.Betas.Item1 ?? 0;
            set
            {
                if (this is IBetas)
                    throw new ArgumentException(
                        "This optimizer has betas, and no momentum to cycle. Give the scheduler cycle_momentum: false."
                    );
            }
        }
    }

    public static ILearningRateController Around(ILearningRateController group)
    {
        if (group is not ParamGroup original || !StandInOf.TryGetValue(group.GetType(), out var type))
            return group;
        var standIn = (ParamGroup)Activator.CreateInstance(type)!;
        standIn.Parameters = original.Parameters;
        standIn.Options = original.Options;
        return standIn;
    }

    private sealed class OfAdam : Adam.ParamGroup, IStandIn;

    private sealed class OfAdamW : AdamW.ParamGroup, IStandIn;

    private sealed class OfAdamax : Adamax.ParamGroup, IStandIn;

    private sealed class OfNAdam : NAdam.ParamGroup, IStandIn;

    private sealed class OfRAdam : RAdam.ParamGroup, IStandIn;

    private sealed class OfAdagrad : Adagrad.ParamGroup, IStandIn;

    private sealed class OfAdadelta : Adadelta.ParamGroup, IStandIn;

    private sealed class OfAsgd : ASGD.ParamGroup, IStandIn;

    private sealed class OfRprop : Rprop.ParamGroup, IStandIn;
}
