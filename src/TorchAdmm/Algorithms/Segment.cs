namespace TorchAdmm;

/// <summary>One parameter's memory and settings. A model is segments laid end to end. The addresses hold for one step.</summary>
internal unsafe struct Segment
{
    public int Offset,
        Length;
    public void* Weights;

    /// <summary>Null stands for zeros.</summary>
    public void* Gradient;

    public double LearningRate,
        Momentum,
        WeightDecay;

    /// <summary>The learning rate before any schedule.</summary>
    public double BaseLearningRate;

    public readonly Span<T> WeightsAs<T>() => new(Weights, Length);

    public readonly Span<T> GradientAs<T>() => new(Gradient, Gradient is null ? 0 : Length);

    /// <summary>This parameter's stretch of a flat vector.</summary>
    public readonly Span<T> Of<T>(Span<T> flat) => flat.Slice(Offset, Length);
}
