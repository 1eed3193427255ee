using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

// Starting, losing and regaining links. ADMM conserves no sum, so a link can come and go without any other being repaired.
internal partial class CompressedAdmmTracking<T, TState>
{
    private AdmmLink<T, TState>[] _links;
    private LinkMemory[] _open = [];
    private AdmmHalf<T, TState>[] _openHalves = [];

    /// <summary>1 / (1 + ρ d), for the d links now open.</summary>
    private T _share;
    private readonly UnevenLoops<T> _uneven;
    private bool _onlyFollows;
    private bool _trainsAlone;

    /// <summary>z = m = h = ρ [x; 0] is at rest. Zeros would pull pretrained weights to zero.</summary>
    public override void Start()
    {
        ReadWeights(_y);
        foreach (var link in _links)
        {
            StartSending(link, _y);
            StartReceiving(link, _y);
        }
    }

    public override void FollowInNextRound() => _onlyFollows = true;

    // No gradient has ever come here, from this agent or from another.
    public override void FindUnmoved(int start, ReadOnlySpan<double> weights, List<int> places)
    {
        var tracked = new T[weights.Length];
        ReadTrackedGradient(start, tracked);
        for (int place = 0; place < weights.Length; place++)
        {
            if (T.IsZero(tracked[place]) && T.IsZero(Momentum.Span[start + place]))
                places.Add(place);
        }
    }

    public override void Confirm(int link, ReadOnlyMemory<byte> message) => _links[link].Confirm(message);

    public override void Retract(int link, ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later) => _links[link].Retract(lost, later);

    public override void AddLink()
    {
        _links = [.. _links, new(Setup, Setup.Topology.Agents + _links.Length, _whole)];
        MakeRoomForLinks();
        ListOpenLinks();
    }

    public override void Close(int link)
    {
        _links[link].IsOpen = false;
        _uneven.Close(link);
        ListOpenLinks();
    }

    // The ends no longer share any weights to start from, so each sends its own, once and whole.
    public override void Offer(int link, ByteBuffer offer)
    {
        ReadWeights(_y);
        StartSending(_links[link], _y);
        offer.Append(MemoryMarshal.AsBytes(_y.Span));
    }

    public override bool TryReopen(int link, ReadOnlySpan<byte> offer)
    {
        var weights = MemoryMarshal.Cast<byte, T>(offer);
        if (offer.Length != MemoryMarshal.AsBytes(_y.Span).Length || !VectorMath.IsWithin(weights, Limit))
            return false;
        StartReceiving(_links[link], weights);
        _links[link].IsOpen = true;
        ListOpenLinks();
        return true;
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        foreach (var link in _links.Take(Setup.Neighbours.Count))
        {
            link.Y.Persist(archive);
            link.S.Persist(archive);
            link.IsOpen = archive.Version < 2 || archive.Exchange(link.IsOpen);
        }

        _uneven.Persist(archive);
        ListOpenLinks();
    }

    protected virtual void StartSending(AdmmLink<T, TState> link, ReadOnlySpan<T> ownWeights)
    {
        SetAtRest(link.Y.M, link.S.M, ownWeights);
        link.Y.ConfirmAll();
        link.S.ConfirmAll();
    }

    private void TakeEstimateForWeights()
    {
        foreach (ref readonly var segment in Setup.Segments.AsSpan())
            segment.Of(_y.Span).CopyTo(segment.WeightsAs<T>());
    }

    private void StartReceiving(AdmmLink<T, TState> link, ReadOnlySpan<T> theirWeights)
    {
        SetAtRest(link.Y.H, link.S.H, theirWeights);
        SetAtRest(link.Y.Z, link.S.Z, theirWeights);
    }

    [MethodImpl(Kernel.Hot)]
    private void SetAtRest(Span<TState> weightsHalf, Span<TState> gradientHalf, ReadOnlySpan<T> weights)
    {
        for (int i = 0; i < weights.Length; i++)
            weightsHalf[i] = Stored.Round<T, TState>(_rho * weights[i]);
        gradientHalf.Clear();
    }

    private void ListOpenLinks()
    {
        var open = Array.FindAll(_links, link => link.IsOpen);
        _open = [.. open.Select(link => new LinkMemory(link))];
        _openHalves = [.. open.SelectMany(link => new[] { link.Y, link.S })];
        _share = Number(1 / (1 + Setup.Rho * open.Length));
    }
}
