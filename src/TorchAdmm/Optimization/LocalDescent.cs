using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Local steps for a rule that was given no optimizer: TorchSharp's SGD, set so that it descends as the other rules do.</summary>
internal sealed class LocalDescent(Agent agent, ParameterTable table) : LocalStepper(agent, table, CreateOptimizer(table))
{
    public override IEnumerable<torch.optim.ILearningRateController> Groups => Table.Groups;

    public override string? TryBegin()
    {
        // SGD sums the gradients where our momentum averages them.
        int index = 0;
        foreach (var group in Optimizer!.ParamGroups.Cast<SGD.ParamGroup>())
        {
            var settings = Table.Groups[index++];
            group.LearningRate = settings.LearningRate * (1 - settings.Momentum);
            (group.Options.momentum, group.Options.weight_decay) = (settings.Momentum, settings.WeightDecay);
        }

        return base.TryBegin();
    }

    public override void Dispose()
    {
        base.Dispose();
        Optimizer!.Dispose();
    }

    private static SGD CreateOptimizer(ParameterTable table)
    {
        SGD? optimizer = null;
        Scopes.Outside(() =>
            optimizer = torch.optim.SGD([.. table.Groups.Select(group => new SGD.ParamGroup(table.ParametersOf(group), lr: 0))], 0)
        );
        return optimizer!;
    }
}
