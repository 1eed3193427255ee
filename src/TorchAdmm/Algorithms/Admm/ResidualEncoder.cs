using System.Diagnostics.CodeAnalysis;
using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Sweeps at most one block of a segment, and writes each open half's residuals a block apart.</summary>
/// <exception cref="OverflowException">The state has diverged.</exception>
internal unsafe delegate void BlockSweep<T>(in Segment segment, int start, int count, T* residuals)
    where T : unmanaged;

/// <summary>
/// Cuts the sweep of <see cref="CompressedAdmmTracking{T, TState}"/> into blocks and threads, and gets its residuals to the compressor.
/// Top-k sees each block while it is in the cache. The other compressors read theirs again afterwards.
/// </summary>
internal sealed unsafe class ResidualEncoder<T, TState>
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    /// <summary>A block's residuals stay in the L1 cache between the sweep and the selection.</summary>
    public const int Block = 256;

    /// <summary>With less than this to do, a thread costs more to wake than it saves.</summary>
    private const int MinPart = 16_384;

    /// <summary>With more links, the candidates of all their selections would take over a model size.</summary>
    private const int MostLinksAtOnce = 5;

    private readonly RuleSetup _setup;
    private readonly AdmmLinks<T, TState> _links;
    private readonly SweepResults<T, TState> _results;
    private readonly BlockSweep<T> _sweep;
    private readonly Action<AdmmHalf<T, TState>> _remember;

    // Made once, so that a step allocates nothing.
    private readonly Action<int> _sweepPart;
    private readonly Action<int> _finishStreamed;
    private AlignedVector<T>[] _residualsOfPart;
    private bool[] _isEncoded;

    /// <param name="setup">The agent.</param>
    /// <param name="links">Its links.</param>
    /// <param name="results">Reads residuals again.</param>
    /// <param name="sweep">The rule's arithmetic.</param>
    /// <param name="remember">What the rule does with a half's message once that is encoded.</param>
    public ResidualEncoder(
        RuleSetup setup,
        AdmmLinks<T, TState> links,
        SweepResults<T, TState> results,
        BlockSweep<T> sweep,
        Action<AdmmHalf<T, TState>> remember
    )
    {
        _setup = setup;
        _links = links;
        _results = results;
        _sweep = sweep;
        _remember = remember;
        _sweepPart = SweepPart;
        _finishStreamed = FinishStreamed;

        bool streams = setup.Compressor is TopKCompressor;
        TakesTurns = (streams && links.All.Length > MostLinksAtOnce) || AdmmDefinition.WidensMessages(setup.Options);
        if (TakesTurns && streams)
            ShareOneSelection();
        MakeRoomForLinks();
    }

    /// <summary>If set, the links share their scratch and the room for one selection, and each reads its residuals again after the sweep.</summary>
    public bool TakesTurns { get; }

    private AdmmHalf<T, TState>[] Halves => _links.OpenHalves;

    private int Length => _setup.Layout.Length;

    [MemberNotNull(nameof(_isEncoded), nameof(_residualsOfPart))]
    public void MakeRoomForLinks()
    {
        int halves = 2 * _links.All.Length;
        int parts = Math.Clamp(Length / MinPart, 1, _setup.Team.Threads);
        _isEncoded = new bool[halves];
        _residualsOfPart = [.. Enumerable.Range(0, parts).Select(_ => new AlignedVector<T>(Math.Max(1, halves) * Block))];
    }

    public void SweepAll()
    {
        _results.HoldsGradient = false;
        foreach (var half in TakesTurns ? [] : Halves)
            half.Streaming?.Selector.Begin(_residualsOfPart.Length);
        _setup.Team.For(_residualsOfPart.Length, _sweepPart);
    }

    /// <summary>Leaves each open half's message in its codec.</summary>
    public void EncodeAll(int round)
    {
        if (!TakesTurns)
            _setup.Team.For(Halves.Length, _finishStreamed);
        for (int half = 0; half < Halves.Length; half += 2)
            Encode(half, round);

        bool manyReadAgain = Halves.Length > 4 && (TakesTurns || Halves[0].Streaming is null);
        if (manyReadAgain)
            _results.KeepGradientInPlaceOfEstimate();
        for (int half = 1; half < Halves.Length; half += 2)
            Encode(half, round);
    }

    private void ShareOneSelection()
    {
        foreach (var link in _links.All.Skip(1))
        {
            link.Y.Streaming!.BorrowFrom(_links.All[0].Y.Streaming!);
            link.S.Streaming!.BorrowFrom(_links.All[0].S.Streaming!);
        }
    }

    [MethodImpl(Kernel.Hot)]
    private void SweepPart(int part)
    {
        long parts = _residualsOfPart.Length;
        int partStart = (int)((long)Length * part / parts);
        int partEnd = (int)((long)Length * (part + 1) / parts);
        T* residuals = _residualsOfPart[part].Pointer;
        var offered = TakesTurns ? [] : Halves;
        foreach (ref readonly var segment in _setup.Segments.AsSpan())
        {
            int end = Math.Min(partEnd, segment.Offset + segment.Length);
            for (int start = Math.Max(partStart, segment.Offset); start < end; start += Block)
            {
                int count = Math.Min(Block, end - start);
                _sweep(segment, start, count, residuals);
                for (int half = 0; half < offered.Length; half++)
                    offered[half].Streaming?.Selector.Offer(part, start, new(residuals + half * Block, count));
            }
        }
    }

    /// <summary>It fails where top-k guessed its threshold badly, and must see the residuals again.</summary>
    private void FinishStreamed(int index)
    {
        _isEncoded[index] = Halves[index].Streaming?.TryEncodeOffered() == true;
        if (_isEncoded[index])
            _remember(Halves[index]);
    }

    private void Encode(int index, int round)
    {
        var half = Halves[index];
        if (_isEncoded[index])
            return;
        if (half.Channel.Codec is QuantizeCodec<T> quantizer && _setup.Options is { Noise: null, HalfPrecisionLinks: false })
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
            _results.ReadResidual(index, 0, Length, _links.Whole.Value.Pointer);
            half.Channel.Encode(_links.Whole.Value, round);
        }

        _remember(half);
    }

    [MethodImpl(Kernel.Hot)]
    private void QuantizeAndRemember(int half, QuantizeCodec<T> quantizer, int round)
    {
        T* residuals = stackalloc T[QuantizeCodec<T>.Block];
        quantizer.Begin(Halves[half].Channel.SeedOf(round));
        for (int start = 0; start < Length; start += QuantizeCodec<T>.Block)
        {
            int count = Math.Min(QuantizeCodec<T>.Block, Length - start);
            _results.ReadResidual(half, start, count, residuals);
            quantizer.WriteBlock(start, new(residuals, count), new(Halves[half].M.Pointer + start, count));
        }
    }

    [MethodImpl(Kernel.Hot)]
    private void OfferAgain(int half, TopKSelector<T> selector)
    {
        T* residuals = _residualsOfPart[0].Pointer;
        selector.Begin(parts: 1);
        for (int start = 0; start < Length; start += Block)
        {
            int count = Math.Min(Block, Length - start);
            _results.ReadResidual(half, start, count, residuals);
            selector.Offer(part: 0, start, new(residuals, count));
        }
    }
}
