using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Algorithm 2 of the paper, for an agent with d neighbours j, gradient average u and compressor Q:
/// <code>
/// (1) [y; s] = ([x; u] + Σ z_j) / (1 + ρ d)
/// (2) x'     = x + γ (y − x) − lr · s
/// (3) c_j    = Q(2ρ [y; s] − z_j − m_j),  sent to j
/// (4) m_j'   = m_j + c_j
/// (5) z_j'   = (1 − α) z_j + α h_j
/// (6) h_j'   = h_j + (the c that j sent)
/// </code>
/// Nothing reads z' before the next round, so line 5 runs at the start of that round's sweep. A message is therefore first needed
/// two rounds after it was sent, and travels meanwhile.
/// </summary>
/// <typeparam name="T">The type that the rule computes in.</typeparam>
/// <typeparam name="TState">The type that z, m and h are kept in: the same, or <see cref="ushort"/> for 16 bits.</typeparam>
internal unsafe class CompressedAdmmTracking<T, TState> : GradientRule<T>
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    private readonly T _gamma;
    private readonly T _rho;
    private readonly T _alpha;

    /// <summary>y.</summary>
    private readonly AlignedVector<T> _estimate;
    private readonly AdmmLinks<T, TState> _links;
    private readonly ResidualEncoder<T, TState> _encoder;
    private readonly DirectionReader<T> _readTrackedGradient;
    private readonly UnevenLoops<T> _uneven;
    private bool _isIdle;
    private Role _role;

    public CompressedAdmmTracking(RuleSetup setup)
        : base(setup)
    {
        _gamma = Number(setup.Gamma);
        _rho = Number(setup.Rho);
        _alpha = Number(setup.Alpha);
        _estimate = NewVector();
        _links = new(setup);
        var results = new SweepResults<T, TState>(_rho, Momentum, _estimate, _links);
        _encoder = new(setup, _links, results, SweepBlock, Remember);
        _readTrackedGradient = results.ReadTrackedGradient;
        _uneven = new(setup, Momentum, _readTrackedGradient);
        MaxMessageBytes = CompressedChannel<T>.JoinedBytes(setup);
    }

    public override int Lag => 2;

    public override StepGuard Guard => field ??= new(new GradientStep<T>(Setup), this, Setup);

    public override bool ReceivesInParallel => !_encoder.TakesTurns;

    public override long MaxMessageBytes { get; }

    /// <summary>The argument of Q in line 3, for either half.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static TLanes Residual<TLanes>(TLanes rho, TLanes yOrS, TState* z, TState* m)
        where TLanes : struct, ILanes<TLanes, T> => (rho + rho) * yOrS - TLanes.LoadState(z) - TLanes.LoadState(m);

    public override void Start()
    {
        ReadWeights(_estimate);
        foreach (var link in _links.All)
        {
            StartSending(link, _estimate);
            link.StartReceiving(_estimate);
        }
    }

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        _role = _uneven.BeginRound(round, _isIdle);
        _isIdle = false;

        // Lines 5, 1 and 2.
        _encoder.SweepAll();
        if (_role == Role.TrainsAlone)
            Descend(Momentum, round);
        else
            Damping.Correct(_readTrackedGradient, round);
        if (_role == Role.Follows)
            Setup.Segments.WriteWeights(_estimate.Span);

        // Lines 3 and 4.
        _encoder.EncodeAll(round);
        for (int index = 0; index < _links.All.Length; index++)
        {
            var link = _links.All[index];
            if (link.IsOpen)
                CompressedChannel<T>.Join(link.Y.Channel, link.S.Channel, messages[index], _uneven.Report(index));
        }

        return true;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        var from = _links.All[link];
        if (message.IsEmpty)
            return true;
        if (!from.TryRead(message))
            return false;
        _uneven.Hear(link, CompressedChannel<T>.PaceIn(message));
        Absorb(from.Y, from.Neighbour);
        Absorb(from.S, from.Neighbour);
        return true;
    }

    public override void FollowInNextRound() => _isIdle = true;

    // No gradient has ever come here, from this agent or from another.
    public override void FindUnmoved(int start, ReadOnlySpan<double> weights, List<int> places)
    {
        var tracked = new T[weights.Length];
        _readTrackedGradient(start, tracked);
        base.FindUnmoved(start, weights, places);
        places.RemoveAll(place => !T.IsZero(tracked[place]));
    }

    public override void Confirm(int link, ReadOnlyMemory<byte> message) => _links.All[link].Confirm(message);

    public override void Retract(int link, ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later) =>
        _links.All[link].Retract(lost, later);

    public override void AddLink()
    {
        _links.Add();
        _encoder.MakeRoomForLinks();
    }

    public override void Close(int link)
    {
        _links.SetOpen(link, false);
        _uneven.Close(link);
    }

    // The ends no longer share any weights to start from, so each sends its own, once and whole.
    public override void Offer(int link, ByteBuffer offer)
    {
        ReadWeights(_estimate);
        StartSending(_links.All[link], _estimate);
        offer.Append(MemoryMarshal.AsBytes(_estimate.Span));
    }

    public override bool TryReopen(int link, ReadOnlySpan<byte> offer)
    {
        var weights = MemoryMarshal.Cast<byte, T>(offer);
        if (offer.Length != MemoryMarshal.AsBytes(_estimate.Span).Length || !VectorMath.IsWithin(weights, Limit))
            return false;
        _links.All[link].StartReceiving(weights);
        _links.SetOpen(link, true);
        return true;
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        _links.Persist(archive);
        _uneven.Persist(archive);
    }

    protected virtual void StartSending(AdmmLink<T, TState> link, ReadOnlySpan<T> ownWeights) => link.StartSending(ownWeights);

    /// <summary>Line 4, with the message as it will be decoded, so that error feedback corrects its rounding too.</summary>
    protected virtual void Remember(AdmmHalf<T, TState> half)
    {
        if (Setup.Options.SendValues)
            half.SendAsValues();
        half.Apply(half.M, Setup.Rank);
    }

    /// <summary>Line 6.</summary>
    protected virtual void Absorb(AdmmHalf<T, TState> half, int sender) => half.Apply(half.H, sender);

    /// <summary>Line 5, for either half.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static TLanes Relax<TLanes>(TLanes alpha, TState* z, TState* h)
        where TLanes : struct, ILanes<TLanes, T> =>
        (TLanes.LoadState(z) + alpha * (TLanes.LoadState(h) - TLanes.LoadState(z))).StoreState(z);

    [MethodImpl(Kernel.Hot)]
    private void SweepBlock(in Segment segment, int start, int count, T* residuals)
    {
        int wide = Simd.Leading(count, Wide<T>.Count);
        Sweep<Wide<T>>(segment, start, start + wide, residuals);
        if (wide < count)
            Sweep<Narrow<T>>(segment, start + wide, start + count, residuals + wide);
    }

    /// <summary>Lines 5, 1 and 2 and the residuals of line 3, in one pass over memory.</summary>
    [MethodImpl(Kernel.Hot)]
    private void Sweep<TLanes>(in Segment segment, int from, int to, T* residuals)
        where TLanes : struct, ILanes<TLanes, T>
    {
        const int Block = ResidualEncoder<T, TState>.Block;
        bool moves = _role != Role.TrainsAlone;
        var gamma = TLanes.All(moves ? _gamma : T.Zero);
        var lr = TLanes.All(moves ? Number(segment.LearningRate) : T.Zero);
        var rho = TLanes.All(_rho);
        var alpha = TLanes.All(_alpha);
        var share = TLanes.All(_links.Share);
        var decay = TLanes.All(Number(segment.WeightDecay));
        var limit = TLanes.All(Limit);
        var average = new RunningAverage<TLanes, T>(segment.Momentum);
        T* weights = (T*)segment.Weights - segment.Offset;
        T* gradient = segment.Gradient is null ? null : (T*)segment.Gradient - segment.Offset;
        T* momentum = Momentum.Pointer;
        T* estimate = _estimate.Pointer;
        bool handsOver = Setup.Options.HasOptimizer;
        ReadOnlySpan<LinkMemory<T, TState>> links = _links.Open;
        ulong lanesDiverged = 0;
        for (nint i = from; i < to; i += TLanes.Count, residuals += TLanes.Count)
        {
            LinkMemory<T, TState>.Prefetch(i, weights, gradient, momentum, estimate, links);
            var x = TLanes.Load(weights + i);
            var g = (gradient is null ? default : TLanes.Load(gradient + i)) + decay * x;
            var u = average.Next(TLanes.Load(momentum + i), g);
            u.Store(momentum + i);

            // (5), then (1). y − x is summed as Σ (z − ρx), which is exactly zero at rest. So rounding cannot move pretrained weights.
            TLanes yMinusX = default;
            var s = u;
            foreach (ref readonly var link in links)
            {
                yMinusX += Relax(alpha, link.Zy + i, link.Hy + i) - rho * x;
                s += Relax(alpha, link.Zs + i, link.Hs + i);
            }

            yMinusX *= share;
            s *= share;
            var y = x + yMinusX;
            y.Store(estimate + i);
            lanesDiverged |= y.Exceeds(limit) | s.Exceeds(limit);

            // (2). An optimizer of the user's takes the step along s itself, and lr is then 0.
            (x + gamma * yMinusX - lr * s).Store(weights + i);
            if (handsOver)
                s.Store(gradient + i);

            // (3)
            T* residual = residuals;
            foreach (ref readonly var link in links)
            {
                Residual(rho, y, link.Zy + i, link.My + i).Store(residual);
                Residual(rho, s, link.Zs + i, link.Ms + i).Store(residual + Block);
                residual += 2 * Block;
            }
        }

        if (lanesDiverged != 0)
            throw new OverflowException();
    }
}

internal sealed class CatgDefinition() : AdmmDefinition("catg", Features.Compressor | Features.SendValues)
{
    public override Rule Create<T>(RuleSetup setup) =>
        setup.Options.HalfPrecisionLinks ? new CompressedAdmmTracking<float, ushort>(setup) : new CompressedAdmmTracking<T, T>(setup);
}
