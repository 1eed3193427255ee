using System.Numerics;
using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>The step of a rule that leaves descent to a local optimizer: how far that has moved the weights since the last exchange.</summary>
/// <param name="segments">The weights.</param>
/// <param name="anchor">The weights that the last exchange left.</param>
/// <param name="work">What the optimizer has done to each segment.</param>
internal sealed class LocalStep<T>(Segment[] segments, AlignedVector<T> anchor, LocalWork[] work) : IGuardedStep
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private const int Block = 1024;

    /// <summary>Of a large tensor, one block in so many is read, and each in its turn. The length need only be known roughly.</summary>
    private const int Sparsest = 16;

    /// <summary>Below this share of its highest rate, a step is mostly rounding.</summary>
    private const double LeastShareOfRate = 1e-3;

    public OwnStep Measure(int exchange)
    {
        double ofStep = 0;
        double ofGradient = 0;
        double ofNormalised = 0;
        for (int index = 0; index < segments.Length; index++)
        {
            if (work[index].Steps == 0)
                continue;
            double squares =
                SquaresOfMove(segments[index], exchange) / Math.Pow(Math.Max(LeastShareOfRate, work[index].ShareOfPeakRate), 2);
            ofStep += squares;
            ofNormalised += work[index].Normalises == true ? squares : 0;
            ofGradient += work[index].GradientSquares;
        }

        return new(Math.Sqrt(ofStep), Math.Sqrt(ofGradient), IsNormalised: 2 * ofNormalised > ofStep);
    }

    public void Shorten(double factor, double ofPull)
    {
        foreach (ref readonly var segment in segments.AsSpan())
        {
            var weights = segment.WeightsAs<T>();
            weights.AddScaled(-T.One, segment.Of(anchor.Span));
            weights.Blend(T.CreateTruncating(factor), T.One, segment.Of(anchor.Span));
        }
    }

    public double MeasureWeights() => Math.Sqrt(VectorMath.Squares<T>(anchor.Span));

    private double SquaresOfMove(in Segment segment, int turn)
    {
        var weights = segment.WeightsAs<T>();
        var before = segment.Of(anchor.Span);
        int stride = Math.Clamp(segment.Length / (4 * Block), 1, Sparsest);
        Span<T> move = stackalloc T[Block];
        double squares = 0;
        for (long start = turn % stride * Block; start < segment.Length; start += stride * Block)
        {
            int count = (int)Math.Min(Block, segment.Length - start);
            TensorPrimitives.Subtract<T>(weights.Slice((int)start, count), before.Slice((int)start, count), move);
            squares += VectorMath.Squares<T>(move[..count]);
        }

        return stride * squares;
    }
}
