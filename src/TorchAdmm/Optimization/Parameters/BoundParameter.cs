using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// Points a segment at a parameter's memory. Whatever is not a plain host array of the working type, such as half precision or
/// a sparse gradient, passes through a staging copy. The copy keeps the bits that the parameter is too narrow for.
/// </summary>
internal sealed unsafe class BoundParameter(string name, Parameter parameter, ScalarType workingType) : IDisposable
{
    private readonly long[] _shape = parameter.shape;
    private Tensor? _weights;
    private Tensor? _gradient;
    private bool _gradientIsStaged;

    public string Name => name;

    public Parameter Parameter => parameter;

    public bool IsStaged { get; } = !parameter.IsArrayOf(workingType);

    public ScalarType WorkingType => workingType;

    public int Length { get; } = (int)parameter.numel();

    /// <summary>Other objects for the same memory.</summary>
    public List<(string Name, Parameter Parameter)> Aliases { get; } = [];

    public bool IsIntact =>
        !parameter.IsInvalid && parameter.requires_grad && parameter.numel() == Length && (IsStaged || parameter.IsArrayOf(workingType));

    /// <summary>What a table holds for this parameter, under any of its objects.</summary>
    public TValue? FindIn<TValue>(Dictionary<Parameter, TValue> table)
        where TValue : class =>
        table.GetValueOrDefault(parameter)
        ?? Aliases.Select(alias => table.GetValueOrDefault(alias.Parameter)).FirstOrDefault(v => v is not null);

    /// <param name="segment">Receives the address.</param>
    /// <param name="afterLocalSteps">Whether a change to the parameter is a step, and not a new value.</param>
    public void BindWeights(ref Segment segment, bool afterLocalSteps)
    {
        if (IsStaged)
            RefreshStagedWeights(afterLocalSteps);
        segment.Weights = (IsStaged ? _weights! : parameter).Address();
    }

    /// <summary>Whether there is a gradient, and its address if it is a plain host array of the working type.</summary>
    public bool TryFindGradient(out void* address)
    {
        bool exists = parameter.TryFindGradient(workingType, name, _shape, out address);
        foreach (var alias in Aliases)
        {
            bool aliasHasOne = alias.Parameter.TryFindGradient(workingType, alias.Name, alias.Parameter.shape, out void* other);
            if (aliasHasOne && (!exists || other != address))
            {
                throw new InvalidOperationException(
                    $"{name} and {alias.Name} share memory but have separate gradients. To tie them, assign one Parameter object to both."
                );
            }
        }

        return exists;
    }

    /// <param name="segment">Receives the address.</param>
    /// <param name="writable">Whether the rule will leave its direction there, in which case a gradient must exist.</param>
    public void BindGradient(ref Segment segment, bool writable)
    {
        bool exists = TryFindGradient(out segment.Gradient);
        _gradientIsStaged = segment.Gradient is null && (exists || writable);
        if (!_gradientIsStaged)
            return;

        using var scope = torch.NewDisposeScope();
        _gradient ??= NewStagingCopy();
        if (parameter.grad is { } gradient)
            _gradient.copy_(gradient.is_sparse ? gradient.to_dense() : gradient.detach());
        else
            _gradient.zero_();
        segment.Gradient = _gradient.Address();
    }

    /// <summary>Makes what the rule wrote the parameter's, and lets autograd know.</summary>
    public void WriteBack(bool gradientToo)
    {
        if (!IsStaged)
            parameter.MarkChanged();
        foreach (var alias in Aliases)
            alias.Parameter.MarkChanged();
        if (gradientToo && !_gradientIsStaged)
            parameter.MarkGradientChanged();
        if (!IsStaged && !(gradientToo && _gradientIsStaged))
            return;

        using var scope = torch.NewDisposeScope();
        if (IsStaged)
            parameter.detach().copy_(_weights!);
        if (gradientToo && _gradientIsStaged)
            parameter.grad = _gradient!.to(parameter.dtype, parameter.device, copy: true);
    }

    public void ZeroGradient()
    {
        if (!parameter.TryFindGradient(workingType, name, _shape, out void* address))
            return;
        if (address is not null)
        {
            new Span<byte>(address, Length * (workingType == ScalarType.Float64 ? sizeof(double) : sizeof(float))).Clear();
            parameter.MarkGradientChanged();
            return;
        }

        parameter.grad = null;
    }

    public bool HasFiniteGradient()
    {
        if (!TryFindGradient(out _))
            return true;
        using var scope = torch.NewDisposeScope();
        var gradient = parameter.grad!;
        return (gradient.is_sparse ? gradient.to_dense() : gradient).isfinite().all().item<bool>();
    }

    public void Persist(StateArchive archive)
    {
        if (IsStaged)
            _weights!.Persist(archive);
    }

    public void Dispose()
    {
        _weights?.Dispose();
        _gradient?.Dispose();
    }

    // An element that no longer rounds to the parameter's was changed by someone else, whose value wins.
    // A step keeps the hidden bits, or the rule would take their loss for part of the step.
    private void RefreshStagedWeights(bool afterLocalSteps)
    {
        using var scope = torch.NewDisposeScope();
        var current = parameter.detach().cpu();
        _weights ??= NewStagingCopy().copy_(current);
        var rounded = _weights.to(current.dtype);
        var changed = afterLocalSteps ? current.to(workingType) + (_weights - rounded.to(workingType)) : current.to(workingType);
        _weights.copy_(torch.where(rounded.eq(current), _weights, changed));
    }

    private Tensor NewStagingCopy() => torch.zeros(parameter.shape, workingType, torch.CPU).DetachFromDisposeScope();
}
