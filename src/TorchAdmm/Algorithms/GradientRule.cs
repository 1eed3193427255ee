using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>A rule that is given the agent's gradient in every round, and descends by itself.</summary>
internal abstract class GradientRule<T>(RuleSetup setup) : Rule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private AlignedVector<T>? _descent;

    /// <summary>u, the running average of the local gradient, which stands in for the gradient.</summary>
    protected AlignedVector<T> Momentum { get; } = new(setup.Layout.Length);

    protected Damping<T> Damping { get; } = new(setup);

    private DirectionReader<T> ReadDescent => field ??= (start, part) => _descent!.Span.Slice(start, part.Length).CopyTo(part);

    // This agent has had no gradient here, so only another can have moved the weight.
    public override void FindUnmoved(int start, ReadOnlySpan<double> weights, List<int> places)
    {
        for (int place = 0; place < weights.Length; place++)
        {
            if (T.IsZero(Momentum.Span[start + place]))
                places.Add(place);
        }
    }

    public override void Persist(StateArchive archive)
    {
        archive.Values(Momentum.Span);
        Damping.Persist(archive);
    }

    /// <summary>x −= lr · direction</summary>
    protected void Descend(AlignedVector<T> direction, int round)
    {
        RequireBounded(direction);
        foreach (ref readonly var segment in Setup.Segments.AsSpan())
        {
            if (Setup.Options.HasOptimizer)
                segment.Of(direction.Span).CopyTo(segment.GradientAs<T>());
            else
                segment.WeightsAs<T>().AddScaled(Number(-segment.LearningRate), segment.Of(direction.Span));
        }

        _descent = direction;
        Damping.Correct(ReadDescent, round);
    }

    protected unsafe void UpdateMomentum()
    {
        foreach (ref readonly var segment in Setup.Segments.AsSpan())
        {
            int wide = Simd.Leading(segment.Length, Wide<T>.Count);
            UpdateMomentum<Wide<T>>(segment, 0, wide);
            UpdateMomentum<Narrow<T>>(segment, wide, segment.Length);
        }
    }

    [MethodImpl(Kernel.Hot)]
    private unsafe void UpdateMomentum<TLanes>(in Segment segment, int from, int to)
        where TLanes : struct, ILanes<TLanes, T>
    {
        var average = new RunningAverage<TLanes, T>(segment.Momentum);
        var decay = TLanes.All(Number(segment.WeightDecay));
        T* weights = (T*)segment.Weights;
        T* gradient = (T*)segment.Gradient;
        T* momentum = Momentum.Pointer + segment.Offset;
        for (int i = from; i < to; i += TLanes.Count)
            average
                .Next(
                    TLanes.Load(momentum + i),
                    (gradient is null ? default : TLanes.Load(gradient + i)) + decay * TLanes.Load(weights + i)
                )
                .Store(momentum + i);
    }
}
