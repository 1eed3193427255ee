using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// An update rule for one agent. It reads weights and gradients, takes in messages and writes messages, and does no I/O.
/// A round is one or more stages, and before each the messages that are due have been received.
/// </summary>
internal abstract class Rule : ILinkState
{
    public virtual int Stages => 1;

    public virtual int Lag => 1;

    public abstract long MaxMessageBytes { get; }

    /// <summary>Whether an agent can miss a round, or a neighbour, without harm. Such a rule takes an empty message as no news.</summary>
    public virtual bool SurvivesAbsence => false;

    public static Rule Create<T>(Algorithm algorithm, RuleSetup setup)
        where T : unmanaged, IFloatingPointIeee754<T> =>
        algorithm switch
        {
            Algorithm.Catg when setup.HalfPrecisionLinks => new CompressedAdmmTracking<float, ushort>(setup),
            Algorithm.Catg => new CompressedAdmmTracking<T, T>(setup),
            Algorithm.Atg => new AdmmTracking<T>(setup),
            Algorithm.AllReduce => new RingAllReduce<T>(setup),
            Algorithm.Cpp => new CompressedPushPull<T>(setup),
            Algorithm.Cgt => new CompressedGradientTracking<T>(setup),
            Algorithm.Beer => new Beer<T>(setup),
            _ => new Choco<T>(setup),
        };

    /// <summary>Sets the state from the starting weights, which all agents share.</summary>
    public abstract void Start();

    /// <summary>Runs a stage, and returns whether it ends in an exchange of the messages, one a link, which start out empty.</summary>
    /// <exception cref="OverflowException">The state has grown beyond any use.</exception>
    public abstract bool Step(int round, int stage, ByteBuffer[] messages);

    public abstract bool TryReceive(int link, ReadOnlyMemory<byte> message);

    public abstract void Persist(StateArchive archive);

    public virtual void Retract(int link, ReadOnlyMemory<byte> message) => throw new NotSupportedException();

    public virtual void Close(int link) => throw new NotSupportedException();

    public virtual void Offer(int link, ByteBuffer offer) => throw new NotSupportedException();

    public virtual bool TryReopen(int link, ReadOnlySpan<byte> offer) => throw new NotSupportedException();
}

/// <summary>The parts that rules on <typeparamref name="T"/> share.</summary>
internal abstract class Rule<T>(RuleSetup setup) : Rule
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private AlignedVector<T>? _descent;

    /// <summary>Beyond this a run has diverged. Sums and squares of such numbers still fit a float.</summary>
    protected static T Limit => Number(1e15);

    protected RuleSetup Setup => setup;

    /// <summary>u, the running average of the local gradient, which stands in for the gradient in every rule.</summary>
    protected AlignedVector<T> Momentum { get; } = new(setup.Layout.Length);

    protected Damping<T> Damping { get; } = new(setup);

    private DirectionReader<T> ReadDescent => field ??= (start, part) => _descent!.Span.Slice(start, part.Length).CopyTo(part);

    public override void Persist(StateArchive archive)
    {
        archive.Values(Momentum.Span);
        Damping.Persist(archive);
    }

    protected static T Number(double value) => T.CreateTruncating(value);

    protected static void RequireBounded(ReadOnlySpan<T> vector)
    {
        if (!VectorMath.IsWithin(vector, Limit))
            throw new OverflowException();
    }

    protected AlignedVector<T> NewVector() => new(setup.Layout.Length);

    protected void ReadWeights(Span<T> flat)
    {
        foreach (ref readonly var segment in setup.Segments.AsSpan())
            segment.WeightsAs<T>().CopyTo(segment.Of(flat));
    }

    /// <summary>x += scale · change</summary>
    protected void MoveWeights(double scale, Span<T> change)
    {
        foreach (ref readonly var segment in setup.Segments.AsSpan())
            segment.WeightsAs<T>().AddScaled(Number(scale), segment.Of(change));
    }

    /// <summary>x −= lr · direction</summary>
    protected void Descend(AlignedVector<T> direction, int round)
    {
        RequireBounded(direction);
        foreach (ref readonly var segment in setup.Segments.AsSpan())
        {
            if (setup.HandsOverDirection)
                segment.Of(direction.Span).CopyTo(segment.GradientAs<T>());
            else
                segment.WeightsAs<T>().AddScaled(Number(-segment.LearningRate), segment.Of(direction.Span));
        }

        _descent = direction;
        Damping.Correct(ReadDescent, round);
    }

    protected unsafe void UpdateMomentum()
    {
        foreach (ref readonly var segment in setup.Segments.AsSpan())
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
        var average = new RunningAverage<TLanes, T>(segment);
        T* weights = (T*)segment.Weights,
            gradient = (T*)segment.Gradient,
            momentum = Momentum.Pointer + segment.Offset;
        for (int i = from; i < to; i += TLanes.Count)
            average
                .Next(TLanes.Load(momentum + i), gradient is null ? default : TLanes.Load(gradient + i), TLanes.Load(weights + i))
                .Store(momentum + i);
    }
}
