using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Parameters with settings of their own. A setting left null follows the optimizer's options.</summary>
/// <param name="Parameters">Some of the model's parameters.</param>
public sealed record ParameterGroup(IEnumerable<Parameter> Parameters)
{
    /// <summary>At least 0.</summary>
    public double? LearningRate { get; init; }

    /// <summary>In [0, 1).</summary>
    public double? Momentum { get; init; }

    /// <summary>At least 0.</summary>
    public double? WeightDecay { get; init; }
}

/// <summary>A group's current settings, which TorchSharp's schedulers change.</summary>
internal sealed class GroupSettings : torch.optim.ILearningRateController, torch.optim.IMomentum
{
    public GroupSettings(AdmmOptions resolved, ParameterGroup? group = null)
    {
        Require.AtLeast(group?.LearningRate, 0, nameof(LearningRate));
        Require.FromZeroBelowOne(group?.Momentum, nameof(Momentum));
        Require.AtLeast(group?.WeightDecay, 0, nameof(WeightDecay));
        if (resolved.LocalOptimizer is not null && group is not null)
            throw new ArgumentException("With a local optimizer, parameter groups have no effect. Give the local optimizer the groups.");
        if (resolved.InnerOptimizer is not null && group?.LearningRate is not null)
            throw new ArgumentException(
                "With an inner optimizer, a group's LearningRate has no effect. Give the inner optimizer the groups."
            );
        InitialLearningRate = group?.LearningRate ?? resolved.LearningRate ?? 0;
        LearningRate = InitialLearningRate;
        Momentum = group?.Momentum ?? resolved.Momentum!.Value;
        WeightDecay = group?.WeightDecay ?? resolved.WeightDecay;
    }

    public double LearningRate { get; set; }

    public double InitialLearningRate { get; set; }

    public double Momentum { get; set; }

    public double WeightDecay { get; private set; }

    public void Persist(StateArchive archive)
    {
        LearningRate = archive.Exchange(LearningRate);
        InitialLearningRate = archive.Exchange(InitialLearningRate);
        Momentum = archive.Exchange(Momentum);
        WeightDecay = archive.Exchange(WeightDecay);
    }
}
