namespace TorchAdmm;

/// <summary>Some rows of a data set. The first dimension of each tensor counts the rows.</summary>
/// <param name="Features">The model's input.</param>
/// <param name="Labels">Class numbers from 0, or the values to predict.</param>
public readonly record struct Batch(Tensor Features, Tensor Labels)
{
    /// <summary>How much each row counts, or null if all count the same.</summary>
    public Tensor? Weights { get; init; }

    internal Batch Map(Func<Tensor, Tensor> map) => new(map(Features), map(Labels)) { Weights = Weights is null ? null : map(Weights) };

    internal void Dispose()
    {
        Features.Dispose();
        Labels.Dispose();
        Weights?.Dispose();
    }
}
