using System.Numerics;

namespace TorchAdmm;

/// <summary>The step of a rule that descends by itself: the learning rate times the agent's gradient.</summary>
internal sealed class GradientStep<T>(RuleSetup setup) : IGuardedStep
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The weights follow a mean of the gradients, of which an agent's own is at most about this share.</summary>
    private readonly double _share = 1.0 / (1 + setup.Neighbours.Count);

    // Under an inner optimizer the rates are 0, so only the pull is known.
    public OwnStep Measure(int exchange)
    {
        double ofStep = 0;
        double ofGradient = 0;
        foreach (ref readonly var segment in setup.Segments.AsSpan())
        {
            double rate = Math.Max(segment.LearningRate, segment.BaseLearningRate);
            ofStep += rate > 0 ? rate * rate * segment.GradientSquares : 0;
            ofGradient += segment.GradientSquares;
        }

        return new(_share * Math.Sqrt(ofStep), Math.Sqrt(ofGradient), IsNormalised: false);
    }

    // A rate that is too high multiplies the others' gradients too, so a smaller gradient of one's own would not make up for it.
    public void Shorten(double factor, double ofPull)
    {
        foreach (ref var segment in setup.Segments.AsSpan())
        {
            segment.GradientAs<T>().Scale(T.CreateTruncating(ofPull));
            segment.LearningRate *= factor / ofPull;
        }
    }

    public double MeasureWeights() => Math.Sqrt(setup.Segments.Sum(segment => VectorMath.Squares<T>(segment.WeightsAs<T>())));
}
