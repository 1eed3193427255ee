using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>The norm of the sum of the agents' gradients.</summary>
internal static class GradientNorm
{
    /// <summary>A gradient of so many numbers costs too little to be worth estimating.</summary>
    private const int AlwaysExact = 8192;

    /// <param name="own">This process's part of the sum, which is overwritten.</param>
    /// <param name="others">Those who hold the other parts, if any.</param>
    /// <param name="narrow">Whether numbers travel as floats.</param>
    /// <param name="mayEstimate">Whether an error of 3%, or 0.6% for a large model, is worth sending a thirtieth of the bytes or less.</param>
    public static double Of(double[] own, Gathering? others, bool narrow, bool mayEstimate)
    {
        if (mayEstimate && others is { Agents: > 1 } && own.Length > AlwaysExact)
            own = CountSketch(own, Math.Clamp(own.Length / 32, 512, 16_384));
        others?.Mean(own, weight: 1, narrow);
        return TensorPrimitives.Norm<double>(own) * (others?.Agents ?? 1);
    }

    // Sums with random signs keep the norm, and are linear: gradients that cancel across the agents still do.
    private static double[] CountSketch(double[] values, int buckets)
    {
        var random = RandomStream.For(2, Purpose.Averaging);
        double[] sums = new double[buckets];
        for (int i = 0; i < values.Length; i++)
            sums[i % buckets] += (long)random.NextBits() < 0 ? -values[i] : values[i];
        return sums;
    }
}
