using System.Numerics;
using System.Runtime.CompilerServices;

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
internal unsafe partial class CompressedAdmmTracking<T, TState> : GradientRule<T>
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public override int Lag => 2;

    public override bool ReceivesInParallel => !_takesTurns;

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        var role = _uneven.BeginRound(round, _onlyFollows);
        _trainsAlone = role == Role.TrainsAlone;
        SweepAllParameters();
        if (_trainsAlone)
            Descend(Momentum, round);
        else
            Damping.Correct(_readTrackedGradient, round);
        if (role == Role.Follows)
            TakeEstimateForWeights();

        CompressAllHalves(round);
        for (int link = 0; link < _links.Length; link++)
        {
            if (_links[link].IsOpen)
                CompressedChannel<T>.Join(_links[link].Y.Channel, _links[link].S.Channel, messages[link], _uneven.Report(link));
        }

        _onlyFollows = false;
        return true;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (message.IsEmpty)
            return true;
        if (!_links[link].TryRead(message))
            return false;
        _uneven.Hear(link, CompressedChannel<T>.PaceIn(message));
        Absorb(_links[link].Y, _links[link].Neighbour);
        Absorb(_links[link].S, _links[link].Neighbour);
        return true;
    }

    /// <summary>Line 4, with the message as it will be decoded, so that error feedback corrects its rounding too.</summary>
    protected virtual void Remember(AdmmHalf<T, TState> half)
    {
        if (Setup.Options.SendValues)
            half.SendAsValues();
        half.Apply(half.M, Setup.Rank);
    }

    /// <summary>Line 6.</summary>
    protected virtual void Absorb(AdmmHalf<T, TState> half, int sender) => half.Apply(half.H, sender);

    /// <summary>The argument of Q in line 3, for either half.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static TLanes Residual<TLanes>(TLanes rho, TLanes estimate, TState* z, TState* m)
        where TLanes : struct, ILanes<TLanes, T> => (rho + rho) * estimate - TLanes.LoadState(z) - TLanes.LoadState(m);

    /// <summary>Line 5, for either half.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static TLanes Relax<TLanes>(TLanes alpha, TState* z, TState* h)
        where TLanes : struct, ILanes<TLanes, T> =>
        (TLanes.LoadState(z) + alpha * (TLanes.LoadState(h) - TLanes.LoadState(z))).StoreState(z);

    /// <summary>Lines 5, 1 and 2 and the residuals, in one pass over memory. Returns false if the state has diverged.</summary>
    [MethodImpl(Kernel.Hot)]
    private bool Sweep<TLanes>(in Segment segment, int from, int to, T* residuals)
        where TLanes : struct, ILanes<TLanes, T>
    {
        TLanes gamma = TLanes.All(_trainsAlone ? T.Zero : _gamma),
            rho = TLanes.All(_rho),
            alpha = TLanes.All(_alpha),
            share = TLanes.All(_share);
        TLanes lr = TLanes.All(_trainsAlone ? T.Zero : Number(segment.LearningRate)),
            decay = TLanes.All(Number(segment.WeightDecay)),
            limit = TLanes.All(Limit);
        var average = new RunningAverage<TLanes, T>(segment.Momentum);
        T* weights = (T*)segment.Weights - segment.Offset,
            momentum = Momentum.Pointer,
            estimate = _y.Pointer;
        T* gradient = segment.Gradient is null ? null : (T*)segment.Gradient - segment.Offset;
        bool handOver = Setup.Options.HasOptimizer;
        ReadOnlySpan<LinkMemory> links = _open;
        ulong diverged = 0;
        for (nint i = from; i < to; i += TLanes.Count, residuals += TLanes.Count)
        {
            Prefetch(i, weights, gradient, momentum, estimate, links);
            var x = TLanes.Load(weights + i);
            var u = average.Next(TLanes.Load(momentum + i), (gradient is null ? default : TLanes.Load(gradient + i)) + decay * x);
            u.Store(momentum + i);

            // y − x is summed as Σ (z − ρx), which is exactly zero at rest. So rounding cannot move pretrained weights.
            TLanes pull = default,
                s = u;
            foreach (ref readonly var link in links)
            {
                pull += Relax(alpha, link.Zy + i, link.Hy + i) - rho * x;
                s += Relax(alpha, link.Zs + i, link.Hs + i);
            }

            pull *= share;
            s *= share;
            var y = x + pull;
            y.Store(estimate + i);
            diverged |= y.Exceeds(limit) | s.Exceeds(limit);

            (x + gamma * pull - lr * s).Store(weights + i);
            if (handOver)
                s.Store(gradient + i);

            T* residual = residuals;
            foreach (ref readonly var link in links)
            {
                Residual(rho, y, link.Zy + i, link.My + i).Store(residual);
                Residual(rho, s, link.Zs + i, link.Ms + i).Store(residual + Block);
                residual += 2 * Block;
            }
        }

        return diverged == 0;
    }
}

internal sealed class CatgDefinition() : AdmmDefinition("catg", Features.Compressor | Features.SendValues)
{
    public override Rule Create<T>(RuleSetup setup) =>
        setup.Options.HalfPrecisionLinks ? new CompressedAdmmTracking<float, ushort>(setup) : new CompressedAdmmTracking<T, T>(setup);
}
