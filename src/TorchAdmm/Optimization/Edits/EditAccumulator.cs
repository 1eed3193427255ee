namespace TorchAdmm;

/// <summary>Sums a user's edits to one parameter, on the parameter's own device.</summary>
internal sealed class EditAccumulator : IDisposable
{
    private readonly BoundParameter _bound;
    private readonly Tensor _left;
    private readonly Tensor _sum;

    public EditAccumulator(BoundParameter bound)
    {
        using var scope = torch.NewDisposeScope();
        _bound = bound;
        _left = bound.Parameter.detach().clone().DetachFromDisposeScope();
        _sum = torch.zeros_like(_left, dtype: bound.WorkingType).DetachFromDisposeScope();
    }

    public void AddUsersChange()
    {
        using var scope = torch.NewDisposeScope();
        _sum.add_(_bound.Parameter.detach().to(_sum.dtype) - _left.to(_sum.dtype));
        Remember();
    }

    /// <summary>Keeps the weights as they are left to the user.</summary>
    public void Remember()
    {
        using var scope = torch.NewDisposeScope();
        _left.copy_(_bound.Parameter.detach());
    }

    /// <summary>Hands the sum to the rule, and starts another.</summary>
    public unsafe void Report(ILocalRule rule, int segment)
    {
        using var scope = torch.NewDisposeScope();
        rule.AcceptEdits(segment, _sum.cpu().contiguous().Address());
        _sum.zero_();
    }

    public void Persist(StateArchive archive)
    {
        _left.Persist(archive);
        _sum.Persist(archive);
    }

    public void Dispose()
    {
        _left.Dispose();
        _sum.Dispose();
    }
}
