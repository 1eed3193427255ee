using System.Diagnostics.CodeAnalysis;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

// How the sweep is cut into blocks and threads, and how its residuals reach the compressor.
internal unsafe partial class CompressedAdmmTracking<T, TState>
{
    /// <summary>A block's residuals stay in the L1 cache between the sweep and the selection.</summary>
    private const int Block = 256;

    /// <summary>With less than this to do, a thread costs more to wake than it saves.</summary>
    private const int MinPart = 16_384;

    /// <summary>With more links, the candidates of all their selections would take over a model size.</summary>
    private const int MostLinksAtOnce = 5;

    /// <summary>If set, the links share <see cref="_whole"/> and the room for one selection, and each reads its residuals again after the sweep.</summary>
    private readonly bool _takesTurns;

    /// <summary>One vector at a time, for compressors that need their residual whole and messages that cannot be added in 16 bits.</summary>
    private readonly Lazy<AlignedVector<T>> _whole;
    private readonly T _gamma,
        _rho,
        _alpha;
    private readonly AlignedVector<T> _y;
    private AlignedVector<T>[] _residualsOfPart;
    private readonly Action<int> _sweepPart,
        _finishStreamed;
    private readonly DirectionReader<T> _readTrackedGradient;
    private bool[] _encoded;
    private bool _holdsGradient;

    public CompressedAdmmTracking(RuleSetup setup)
        : base(setup)
    {
        (_gamma, _rho, _alpha) = (Number(setup.Gamma), Number(setup.Rho), Number(setup.Alpha));
        (_y, _whole) = (NewVector(), new(NewVector));
        _links = [.. setup.Neighbours.Select(neighbour => new AdmmLink<T, TState>(setup, neighbour, _whole))];
        _uneven = new(setup, Momentum, ReadTrackedGradient);
        bool streams = setup.Compressor is TopKCompressor;
        _takesTurns = (streams && _links.Length > MostLinksAtOnce) || AdmmDefinition.WidensMessages(setup.Options);
        foreach (var link in _takesTurns && streams ? _links.Skip(1) : [])
        {
            link.Y.Streaming!.BorrowFrom(_links[0].Y.Streaming!);
            link.S.Streaming!.BorrowFrom(_links[0].S.Streaming!);
        }

        MakeRoomForLinks();
        (_sweepPart, _finishStreamed, _readTrackedGradient) = (SweepPart, FinishStreamed, ReadTrackedGradient);
        MaxMessageBytes = CompressedChannel<T>.JoinedBytes(setup);
        ListOpenLinks();
    }

    public override long MaxMessageBytes { get; }

    // Sixteen streams are more than the hardware prefetcher follows well. Asking for them takes a third off a large step.
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static void Prefetch(nint i, T* weights, T* gradient, T* momentum, T* estimate, ReadOnlySpan<LinkMemory> links)
    {
        i += 512 / sizeof(T);
        Simd.Prefetch(weights + i);
        Simd.Prefetch(gradient + i);
        Simd.Prefetch(momentum + i);
        Simd.Prefetch(estimate + i);
        foreach (ref readonly var link in links)
        {
            Simd.Prefetch(link.Zy + i);
            Simd.Prefetch(link.Zs + i);
            Simd.Prefetch(link.Hy + i);
            Simd.Prefetch(link.Hs + i);
            Simd.Prefetch(link.My + i);
            Simd.Prefetch(link.Ms + i);
        }
    }

    [MemberNotNull(nameof(_encoded), nameof(_residualsOfPart))]
    private void MakeRoomForLinks()
    {
        _encoded = new bool[2 * _links.Length];
        int parts = Math.Clamp(Setup.Layout.Length / MinPart, 1, Setup.Team.Threads);
        _residualsOfPart = [.. Enumerable.Range(0, parts).Select(_ => new AlignedVector<T>(Math.Max(1, 2 * _links.Length) * Block))];
    }

    private void SweepAllParameters()
    {
        foreach (var half in _takesTurns ? [] : _openHalves)
            half.Streaming?.Selector.Begin(_residualsOfPart.Length);
        Setup.Team.For(_residualsOfPart.Length, _sweepPart);
    }

    [MethodImpl(Kernel.Hot)]
    private void SweepPart(int part)
    {
        long length = Setup.Layout.Length,
            parts = _residualsOfPart.Length;
        int partStart = (int)(length * part / parts),
            partEnd = (int)(length * (part + 1) / parts);
        T* residuals = _residualsOfPart[part].Pointer;
        foreach (ref readonly var segment in Setup.Segments.AsSpan())
        {
            int end = Math.Min(partEnd, segment.Offset + segment.Length);
            for (int start = Math.Max(partStart, segment.Offset); start < end; start += Block)
            {
                int count = Math.Min(Block, end - start),
                    wide = Simd.Leading(count, Wide<T>.Count);
                if (
                    !Sweep<Wide<T>>(segment, start, start + wide, residuals)
                    || (wide < count && !Sweep<Narrow<T>>(segment, start + wide, start + count, residuals + wide))
                )
                    throw new OverflowException();
                for (int half = 0; half < _openHalves.Length && !_takesTurns; half++)
                    _openHalves[half].Streaming?.Selector.Offer(part, start, new(residuals + half * Block, count));
            }
        }
    }

    private void CompressAllHalves(int round)
    {
        if (!_takesTurns)
            Setup.Team.For(_openHalves.Length, _finishStreamed);
        for (int index = 0; index < _openHalves.Length; index += 2)
            Compress(index, round);

        // Now y has done its work. With many links it is cheaper to keep s in its place than to add it up for each.
        _holdsGradient = _openHalves.Length > 4 && (_takesTurns || _openHalves[0].Streaming is null);
        if (_holdsGradient)
            ReadTrackedGradient(0, _y);
        for (int index = 1; index < _openHalves.Length; index += 2)
            Compress(index, round);
    }

    private void Compress(int index, int round)
    {
        var half = _openHalves[index];
        if (_encoded[index])
            return;
        if (half.Channel.Codec is QuantizeCodec<T> quantizer && Setup.Options is { Noise: null, HalfPrecisionLinks: false })
        {
            QuantizeAndRemember(index, quantizer, round);
            return;
        }

        if (half.Streaming is { } streaming)
        {
            do OfferAgain(index, streaming.Selector);
            while (!streaming.TryEncodeOffered());
        }
        else
        {
            Recompute(index, 0, Setup.Layout.Length, _whole.Value.Pointer);
            half.Channel.Encode(_whole.Value, round);
        }

        Remember(half);
    }

    [MethodImpl(Kernel.Hot)]
    private void QuantizeAndRemember(int half, QuantizeCodec<T> quantizer, int round)
    {
        T* residuals = stackalloc T[QuantizeCodec<T>.Block];
        quantizer.Begin(_openHalves[half].Channel.SeedOf(round));
        for (int start = 0; start < Setup.Layout.Length; start += QuantizeCodec<T>.Block)
        {
            int count = Math.Min(QuantizeCodec<T>.Block, Setup.Layout.Length - start);
            Recompute(half, start, count, residuals);
            quantizer.WriteBlock(start, new(residuals, count), new(_openHalves[half].M.Pointer + start, count));
        }
    }

    private void FinishStreamed(int index)
    {
        _encoded[index] = _openHalves[index].Streaming?.TryEncodeOffered() == true;
        if (_encoded[index])
            Remember(_openHalves[index]);
    }

    [MethodImpl(Kernel.Hot)]
    private void OfferAgain(int half, TopKSelector<T> selector)
    {
        T* residuals = _residualsOfPart[0].Pointer;
        selector.Begin(parts: 1);
        for (int start = 0; start < Setup.Layout.Length; start += Block)
        {
            int count = Math.Min(Block, Setup.Layout.Length - start);
            Recompute(half, start, count, residuals);
            selector.Offer(part: 0, start, new(residuals, count));
        }
    }

    /// <summary>Part of s again, from what the sweep left behind.</summary>
    [MethodImpl(Kernel.Hot)]
    private void ReadTrackedGradient(int start, Span<T> s)
    {
        fixed (T* first = s)
        {
            int i = 0;
            for (int wide = Simd.Leading(s.Length, Wide<T>.Count); i < wide; i += Wide<T>.Count)
                TrackedGradient<Wide<T>>(start + i).Store(first + i);
            for (; i < s.Length; i++)
                TrackedGradient<Narrow<T>>(start + i).Store(first + i);
        }
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private TLanes TrackedGradient<TLanes>(nint i)
        where TLanes : struct, ILanes<TLanes, T>
    {
        var sum = TLanes.Load(Momentum.Pointer + i);
        foreach (ref readonly var link in _open.AsSpan())
            sum += TLanes.LoadState(link.Zs + i);
        return sum * TLanes.All(_share);
    }

    /// <summary>One half's residuals again, to the bit, from what the sweep left behind.</summary>
    private void Recompute(int half, int start, int count, T* residuals)
    {
        int wide = Simd.Leading(count, Wide<T>.Count);
        Recompute<Wide<T>>(half, start, start + wide, residuals);
        Recompute<Narrow<T>>(half, start + wide, start + count, residuals + wide);
    }

    [MethodImpl(Kernel.Hot)]
    private void Recompute<TLanes>(int half, int from, int to, T* residuals)
        where TLanes : struct, ILanes<TLanes, T>
    {
        var rho = TLanes.All(_rho);
        bool addsUp = half % 2 == 1 && !_holdsGradient;
        TState* z = _openHalves[half].Z.Pointer,
            m = _openHalves[half].M.Pointer;
        for (nint i = from; i < to; i += TLanes.Count, residuals += TLanes.Count)
            Residual(rho, addsUp ? TrackedGradient<TLanes>(i) : TLanes.Load(_y.Pointer + i), z + i, m + i).Store(residuals);
    }

    /// <summary>A link's six vectors as bare addresses, so that the sweep follows no references.</summary>
    private readonly struct LinkMemory(AdmmLink<T, TState> link)
    {
        public readonly TState* Zy = link.Y.Z.Pointer,
            My = link.Y.M.Pointer,
            Hy = link.Y.H.Pointer;
        public readonly TState* Zs = link.S.Z.Pointer,
            Ms = link.S.M.Pointer,
            Hs = link.S.H.Pointer;
    }
}
