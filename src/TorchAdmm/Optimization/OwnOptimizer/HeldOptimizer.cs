using System.Reflection;
using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>The TorchSharp optimizer that an agent steps, with what it takes to drive and save one safely.</summary>
internal sealed class HeldOptimizer : IDisposable
{
    private readonly ParameterTable _table;
    private readonly bool _isOwned;
    private Parameter[] _outside = [];
    private torch.optim.ILearningRateController[] _groups = [];

    public HeldOptimizer(OptimizerHelper optimizer, ParameterTable table, bool isOwned)
    {
        Optimizer = optimizer;
        _table = table;
        _isOwned = isOwned;
        RequireGroups();
        if (CanBeSaved())
            PackState();
    }

    public OptimizerHelper Optimizer { get; }

    public string Name => Optimizer.GetType().Name;

    /// <summary>What schedulers adjust.</summary>
    public IReadOnlyList<torch.optim.ILearningRateController> Groups
    {
        get
        {
            Refresh();
            return Optimizer is PlainDescent ? _table.Groups : _groups;
        }
    }

    /// <summary>Its group for each parameter. A new table stands for a group having been added.</summary>
    public Dictionary<Parameter, OptimizerGroup> GroupOf { get; private set; } = [];

    /// <summary>Whether it divides gradients by their typical size. Most that we do not know do, and they are measured once they step.</summary>
    public bool SeemsToNormalise => OptimizerGroup.ByParameter(Optimizer).Values.Any(group => group.Normalises || !group.HasFormula);

    /// <summary>What is wrong with the optimizer itself, if anything.</summary>
    public string? Fault => OptimizerGroup.ByParameter(Optimizer).Values.FirstOrDefault()?.Fault;

    /// <summary>Catches up with the settings, and with any groups that the user has added.</summary>
    public void Refresh()
    {
        (Optimizer as PlainDescent)?.Follow();
        if (Optimizer.ParamGroups.Count() == _groups.Length)
            return;
        _groups = [.. Optimizer.ParamGroups.Select(MomentumGuard.Around)];
        GroupOf = OptimizerGroup.ByParameter(Optimizer);
        _outside = [.. GroupOf.Keys.Except<Parameter>(_table.Parameters, ReferenceEqualityComparer.Instance)];
    }

    /// <summary>Zeroes the gradients of the parameters that it holds beyond the model's.</summary>
    public void ZeroOtherGradients()
    {
        Refresh();
        foreach (var parameter in _outside)
        {
            using var gradient = parameter.grad;
            gradient?.zero_();
        }
    }

    public void Step()
    {
        Refresh();
        ScalarGuard.Keep();
        Optimizer.step();
    }

    /// <summary>How often it has stepped by its own count, which not every optimizer keeps.</summary>
    public long? CountSteps() =>
        CanBeSaved() ? Optimizer.state_dict().State.Max(state => state.GetType().GetField("step")?.GetValue(state) as long?) : null;

    public string DescribeWeightDecay() =>
        Description.List(OptimizerGroup.Of(Optimizer).Select(group => group.Traits.WeightDecay + group.Traits.DecoupledWeightDecay));

    public string DescribeMaximizing() => string.Join(", ", OptimizerGroup.Of(Optimizer).Select(group => group.Traits.Maximizes == true));

    /// <summary>A checkpoint without the optimizer's state would look whole, and resume to another model.</summary>
    public void RequireSavable()
    {
        if (!CanBeSaved())
        {
            throw new NotSupportedException(
                $"{Name} keeps its state where TorchSharp cannot save it, so a checkpoint would be incomplete. "
                    + "Give each parameter an OptimizerState in its _state, or override its state_dict."
            );
        }
    }

    /// <param name="archive">The archive.</param>
    /// <param name="withWeights">Whether the parameters that it holds beyond the model's go in too.</param>
    public void Persist(StateArchive archive, bool withWeights)
    {
        Refresh();
        RequireSavable();
        PackState();
        archive.Block(Optimizer.save_state_dict, reader => Scopes.Outside(() => Optimizer.load_state_dict(reader)));
        foreach (var parameter in withWeights && archive.Version >= 2 ? _outside.Where(other => other.requires_grad) : [])
            parameter.Persist(archive);
    }

    public void Dispose()
    {
        if (_isOwned)
            Optimizer.Dispose();
    }

    private void RequireGroups()
    {
        if (Optimizer.ParamGroups is null || Optimizer.ParamGroups.OfType<ParamGroup>().Any(group => group.Options?.LearningRate is null))
        {
            throw new ArgumentException(
                $"{Name} does not say which parameters it steps, and at what rate. "
                    + "Set its _parameter_groups to groups with Parameters, and with Options that hold the LearningRate."
            );
        }
    }

    // TorchSharp looks every parameter up in a protected table, and offers no other way to ask.
    private bool CanBeSaved()
    {
        try
        {
            Optimizer.state_dict();
            return true;
        }
        catch (KeyNotFoundException)
        {
            return false;
        }
    }

    // The state of a transposed weight is transposed too, and TorchSharp saves and loads only contiguous tensors.
    private void PackState()
    {
        foreach (var state in Optimizer.state_dict().State)
        {
            foreach (var field in state.GetType().GetFields(BindingFlags.Instance | BindingFlags.Public))
            {
                if (field.GetValue(state) is not Tensor { IsInvalid: false, is_sparse: false } tensor || tensor.is_contiguous())
                    continue;
                field.SetValue(state, tensor.contiguous().DetachFromDisposeScope());
                tensor.Dispose();
            }
        }
    }
}
