using System.Runtime.InteropServices;

namespace TorchAdmm;

// Losing and regaining links. Since v is never stored, it takes up any change of z, and the weights stay where they are.
internal sealed partial class StepTracking<T, TState>
{
    /// <summary>Over so many exchanges an agent that has been away moves to the others' weights.</summary>
    private const int GlideExchanges = 16;

    private StepLink<T, TState>[] _links,
        _open = [],
        _heard = [];

    /// <summary>As bare addresses, so that the sweep follows no references.</summary>
    private nint[] _openResiduals = [];
    private Gap[] _gaps = [];
    private int _exchanges,
        _glideLeft;

    /// <summary>From the anchor to the weights that the neighbours take this agent to have.</summary>
    private AlignedVector<T>? _glide;

    /// <summary>After so many exchanges without news a link stops counting, or a dead neighbour would hold the weights in place.</summary>
    private int MaxSilence => 7 + Lag;

    public unsafe long OfferBytes => sizeof(Standing) + (long)Anchor.Length * sizeof(T);

    public bool IsOpen(int link) => link < _links.Length && _links[link].IsOpen;

    public override void Retract(int link, ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later) => _links[link].Retract(lost);

    public override void AddLink()
    {
        _links = [.. _links, new(Setup, Setup.Topology.Agents + _links.Length, _whole, _backlog)];
        ListLinks();
    }

    public override void Close(int link) => SetOpen(link, false);

    // The ends no longer share any weights to start from, so each sends its own, once and whole.
    public override void Offer(int link, ByteBuffer offer)
    {
        T[] weights = _links[link].OfferedWeights = [.. Enumerable.Range(0, Anchor.Length).Select(Position)];
        offer.AppendValue(_links[link].Offered = new(_hasNewWeights ? 1 : _open.Length, _exchanges));
        offer.Append(MemoryMarshal.AsBytes(weights.AsSpan()));
    }

    public override unsafe bool TryReopen(int link, ReadOnlySpan<byte> offer)
    {
        if (offer.Length != OfferBytes)
            return false;
        var theirs = MemoryMarshal.Cast<byte, T>(offer[sizeof(Standing)..]);
        if (!VectorMath.IsWithin(theirs, Limit))
            return false;

        _backlog.AddAll();

        // An agent that has been away takes the other's weights, where a mean would undo part of everyone's progress.
        double weightOfTheirs = _links[link].Offered.WeightOf(MemoryMarshal.Read<Standing>(offer));
        if (weightOfTheirs == 1 && _open.Length == 0 && !_hasNewWeights)
            StartGlide(theirs);
        _links[link].Restart(Position, theirs, weightOfTheirs);
        SetOpen(link, true);
        return true;
    }

    public override void Persist(StateArchive archive)
    {
        _backlog.AddAll();
        base.Persist(archive);
        archive.Values(_pending.Span);
        archive.Value(ref _exchanges);
        archive.Value(ref _glideLeft);
        archive.Value(ref _hasNewWeights);
        _glide = _glideLeft > 0 ? _glide ?? NewVector() : null;
        if (_glide is not null)
            archive.Values(_glide.Span);
        _edits = archive.Exchange(_edits is not null) ? _edits ?? NewVector() : null;
        if (_edits is not null)
            archive.Values(_edits.Span);
        foreach (var link in _links.Take(Setup.Neighbours.Count))
            link.Persist(archive);
        ListLinks();
    }

    private T Position(int i) => Anchor.Span[i] + (_glide?.Span[i] ?? T.Zero) - (_edits?.Span[i] ?? T.Zero);

    private void SetOpen(int link, bool isOpen)
    {
        (_links[link].IsOpen, _links[link].Silence) = (isOpen, 0);
        ListLinks();
    }

    private unsafe void ListLinks()
    {
        _open = Array.FindAll(_links, link => link.IsOpen);
        _openResiduals = Array.ConvertAll(_open, link => (nint)link.Residual);
        _gaps = new Gap[_open.Length];
        _heard = Array.FindAll(_open, link => link.Silence < MaxSilence);
    }

    private void StartGlide(ReadOnlySpan<T> goal)
    {
        (_glide, _glideLeft) = (_glide ?? NewVector(), GlideExchanges);
        goal.CopyTo(_glide.Span);
        _glide.Span.AddScaled(-T.One, Anchor);
        _pending.Span.Clear();
        _edits = null;
    }

    private void Glide()
    {
        if (_glide is null)
            return;
        double share = 1.0 / _glideLeft--;
        Anchor.Span.AddScaled(Number(share), _glide);
        MoveWeights(share, _glide);
        _glide.Span.Blend(Number(1 - share), T.Zero, _glide);
        _glide = _glideLeft > 0 ? _glide : null;
    }
}

/// <summary>What an end of a link that starts afresh has to show for its weights.</summary>
/// <param name="OpenLinks">How many other links it has. New weights count as one.</param>
/// <param name="Exchanges">How many exchanges it has run.</param>
internal readonly record struct Standing(int OpenLinks, int Exchanges)
{
    /// <summary>A lead that timing alone does not explain.</summary>
    private const int Lead = 16;

    /// <summary>What the other end's weights count for where the two meet: 0, 1/2 or 1.</summary>
    public double WeightOf(Standing other) =>
        YieldsTo(other) ? 1
        : other.YieldsTo(this) ? 0
        : 0.5;

    private bool YieldsTo(Standing other) => OpenLinks == 0 && (other.OpenLinks != 0 || (long)other.Exchanges - Exchanges > Lead);
}
