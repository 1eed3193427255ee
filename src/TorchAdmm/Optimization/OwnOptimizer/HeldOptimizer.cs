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
        (Optimizer, _table, _isOwned) = (optimizer, table, isOwned);
        PackState();
    }

    public OptimizerHelper Optimizer { get; }

    /// <summary>What schedulers adjust.</summary>
    public IEnumerable<torch.optim.ILearningRateController> Groups
    {
        get
        {
            Refresh();
            return Optimizer is PlainDescent ? _table.Groups : _groups;
        }
    }

    /// <summary>Its group for each parameter. A new table stands for a group having been added.</summary>
    public Dictionary<Parameter, OptimizerGroup> GroupOf { get; private set; } = [];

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
        using var section = FinalizerGate.Enter();
        Optimizer.step();
    }

    /// <param name="archive">The archive.</param>
    /// <param name="withWeights">Whether the parameters that it holds beyond the model's go in too.</param>
    public void Persist(StateArchive archive, bool withWeights)
    {
        Refresh();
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
