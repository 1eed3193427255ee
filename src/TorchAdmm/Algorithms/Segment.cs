namespace TorchAdmm;

/// <summary>One parameter's memory and settings. A model is segments laid end to end. The addresses hold for one step.</summary>
internal unsafe struct Segment
{
    public int Offset;
    public int Length;
    public void* Weights;

    /// <summary>Null stands for zeros.</summary>
    public void* Gradient;

    /// <summary>The sum of that gradient's squares. It is infinite if they overflow.</summary>
    public double GradientSquares;

    public double LearningRate;
    public double Momentum;
    public double WeightDecay;

    /// <summary>The learning rate before any schedule.</summary>
    public double BaseLearningRate;

    public readonly Span<T> WeightsAs<T>() => new(Weights, Length);

    public readonly Span<T> GradientAs<T>() => new(Gradient, Gradient is null ? 0 : Length);

    /// <summary>This parameter's stretch of a flat vector.</summary>
    public readonly Span<T> Of<T>(Span<T> flat) => flat.Slice(Offset, Length);
}

/// <summary>A model's weights as one flat vector.</summary>
internal static class SegmentExtensions
{
    public static void ReadWeights<T>(this Segment[] segments, Span<T> flat)
    {
        foreach (ref readonly var segment in segments.AsSpan())
            segment.WeightsAs<T>().CopyTo(segment.Of(flat));
    }

    public static void WriteWeights<T>(this Segment[] segments, Span<T> flat)
    {
        foreach (ref readonly var segment in segments.AsSpan())
            segment.Of(flat).CopyTo(segment.WeightsAs<T>());
    }

    /// <summary>x += scale · change</summary>
    public static void MoveWeights<T>(this Segment[] segments, double scale, Span<T> change)
        where T : unmanaged, System.Numerics.IFloatingPointIeee754<T>
    {
        foreach (ref readonly var segment in segments.AsSpan())
            segment.WeightsAs<T>().AddScaled(T.CreateTruncating(scale), segment.Of(change));
    }
}
