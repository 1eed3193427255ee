using System.Runtime.CompilerServices;

namespace TorchAdmm;

// The two passes over memory: one for each gradient, and one for each exchange.
internal sealed unsafe partial class StepTracking<T, TState>
{
    /// <summary>So many numbers stay in the cache between the passes over them.</summary>
    private const int Block = 2048;

    /// <summary>A pass takes short runs, and asks for memory well ahead of each, so that the backlog finds the run in the cache.</summary>
    private const int Run = 256,
        Ahead = 3 * Run;

    /// <summary>Adds the terms that have been chosen for the links that count.</summary>
    [MethodImpl(Kernel.Hot)]
    private void AddGaps(T* target, int at, int count)
    {
        var gaps = _gaps.AsSpan(0, _heard.Length);
        for (int i = 0; i < gaps.Length; i++)
        {
            gaps[i].Residual = _heard[i].Residual + at;
            gaps[i].Dual = _heard[i].Dual + at;
        }

        for (int from = 0; from < count; from += Run)
        {
            int to = Math.Min(count, from + Run),
                wide = from + Simd.Leading(to - from, Wide<T>.Count);
            _backlog.AddUpTo(at + to);
            AddGaps<Wide<T>>(target, gaps, from, wide);
            AddGaps<Narrow<T>>(target, gaps, wide, to);
        }
    }

    [MethodImpl(Kernel.Hot)]
    private static void AddGaps<TLanes>(T* target, ReadOnlySpan<Gap> gaps, int from, int to)
        where TLanes : struct, ILanes<TLanes, T>
    {
        for (nint i = from; i < to; i += TLanes.Count)
        {
            Simd.Prefetch(target + i + Ahead);
            var sum = TLanes.Load(target + i);
            foreach (ref readonly var gap in gaps)
            {
                Simd.Prefetch(gap.Dual + i + Ahead);
                Simd.Prefetch(gap.Residual + i + Ahead);
                var ofResidual = TLanes.All(gap.ResidualWeight) * TLanes.LoadState(gap.Residual + i);
                sum += TLanes.All(gap.Factor) * (TLanes.LoadState(gap.Dual + i) + ofResidual);
            }

            sum.Store(target + i);
        }
    }

    /// <summary>Moves a stretch of weights, and lets the links and the damping follow how far they really moved.</summary>
    [MethodImpl(Kernel.Hot)]
    private bool Move<TLanes>(in Movement move, int from, int to)
        where TLanes : struct, ILanes<TLanes, T>
    {
        TLanes ofNow = TLanes.All(move.Now),
            ofLater = TLanes.All(move.Later),
            limit = TLanes.All(Limit);
        var average = new RunningAverage<TLanes, T>(StepDamping<T>.Memory);
        nint at = move.At,
            block = move.Block;
        T* weights = move.Weights,
            steps = move.Steps,
            anchor = Anchor.Pointer + at,
            pending = _pending.Pointer + at,
            movement = Damping.Movement is null ? steps : Damping.Movement + at;
        ReadOnlySpan<nint> residuals = _openResiduals;
        ulong diverged = 0;
        for (nint i = from; i < to; i += TLanes.Count)
        {
            // The next block's weights are asked for too, since its damping would otherwise start by waiting for them.
            Simd.Prefetch(movement + i + Ahead);
            Simd.Prefetch(pending + i + Ahead);
            Simd.Prefetch(anchor + block + i);
            Simd.Prefetch(weights + block + i);
            TLanes step = TLanes.Load(steps + i),
                before = TLanes.Load(anchor + i);
            var after = before + (TLanes.Load(pending + i) + ofNow * step);
            var change = after - before;
            (ofLater * step).Store(pending + i);
            after.Store(anchor + i);
            after.Store(weights + i);
            average.Next(TLanes.Load(movement + i), change).Store(movement + i);
            foreach (nint first in residuals)
            {
                TState* residual = (TState*)first + at + i;
                Simd.Prefetch(residual + Ahead);
                (TLanes.LoadState(residual) + (change + change)).StoreState(residual);
            }

            diverged |= after.Exceeds(limit);
        }

        return diverged == 0;
    }

    private int BlockOf(int index) =>
        Setup.Layout.Matrices[index] is var matrix && Damping.Damps(index)
            ? Math.Min(matrix.Rows, Damper<T>.RowsAtOnce * Math.Max(1, Block / Damper<T>.RowsAtOnce / matrix.Columns)) * matrix.Columns
            : Block;

    /// <summary>A stretch of weights that starts at an index of the flat vector, within a block of so many.</summary>
    private struct Movement
    {
        public T* Weights,
            Steps;
        public int At,
            Block;
        public T Now,
            Later;
    }

    private struct Gap
    {
        public TState* Residual,
            Dual;
        public T Factor,
            ResidualWeight;

        public void Weigh(LinkTerm term)
        {
            Factor = Number(term.Factor);
            ResidualWeight = Number(term.ResidualWeight);
        }
    }
}
