namespace TorchAdmm;

/// <summary>A sum of rows' gradients, with a tensor for each of a model's trainable parameters.</summary>
internal sealed class GradientSum(TrainableParameters parameters) : IDisposable
{
    private readonly Tensor?[] _sums = new Tensor?[parameters.Count];

    /// <summary>The rows that were left out, because their gradients were not finite.</summary>
    public int RowsLeftOut { get; set; }

    public Tensor this[int index] => _sums[index] ??= torch.zeros_like(parameters[index]).DetachFromDisposeScope();

    /// <summary>Adds a tensor with the parameter's elements in their order, and may keep its memory.</summary>
    public void Add(int index, Tensor part)
    {
        var shaped = part.reshape(parameters[index].shape).to(parameters[index].dtype);
        if (_sums[index] is { } sum)
            sum.add_(shaped);
        else
            _sums[index] = shaped.contiguous().DetachFromDisposeScope();
    }

    public void Dispose() => Array.ForEach(_sums, sum => sum?.Dispose());
}

/// <summary>Adds up rows' gradients, each scaled down to a norm where it is longer.</summary>
internal interface IRowClipper
{
    void Add(RowLosses losses, long[] rows, double clipNorm, GradientSum sum);
}
