namespace TorchAdmm;

// Changes to the weights that are not the optimizer's steps: the user's, and an averaging.
internal sealed partial class StepTracking<T, TState>
{
    /// <summary>The share of the user's edits that passes into v in an exchange. More would overshoot, as x follows v with a delay.</summary>
    private const double EditRate = 0.1;

    /// <summary>Whether the user has given this agent weights, which must not yield to a neighbour's.</summary>
    private bool _hasNewWeights;

    /// <summary>What the weights hold of the user's edits, and v does not yet.</summary>
    private AlignedVector<T>? _edits;

    public override bool NeedsEdits => true;

    public override void AcceptNewWeights()
    {
        _backlog.AddAll();
        ReadWeights(Anchor);
        _pending.Span.Clear();
        (_glide, _glideLeft, _edits, _hasNewWeights) = (null, 0, null, true);
    }

    public override unsafe void AcceptEdits(int segment, void* edits)
    {
        ref readonly var stretch = ref Setup.Segments[segment];
        var change = new ReadOnlySpan<T>(edits, stretch.Length);
        stretch.Of(Anchor.Span).AddScaled(T.One, change);
        stretch.Of((_edits ??= NewVector()).Span).AddScaled(T.One, change);
    }

    // Of the steps since the last exchange, the weights already hold more than their share.
    public override void BeforeAveraging() => AcceptWeights(pendingShare: segment => Share * Stretch(segment) - 1);

    public override void AfterAveraging()
    {
        if (_glide is not null)
            Anchor.Span.AddScaled(T.One, _glide);
        (_glide, _glideLeft) = (null, 0);
        AcceptWeights(pendingShare: _ => 0);
    }

    private void HandOverEdits()
    {
        if (_edits is null)
            return;
        _backlog.AddAll();
        _pending.Span.AddScaled(Number(Share * EditRate), _edits);
        Anchor.Span.AddScaled(Number(-EditRate), _edits);
        MoveWeights(-EditRate, _edits);
        _edits.Span.Blend(Number(1 - EditRate), T.Zero, _edits);
    }

    /// <summary>Makes the weights the anchor, and tells the links how far that moved it.</summary>
    private void AcceptWeights(Func<int, double> pendingShare)
    {
        _backlog.AddAll();
        for (int index = 0; index < Setup.Segments.Length; index++)
        {
            ref readonly var segment = ref Setup.Segments[index];
            var change = segment.Of(Anchor.Span);
            change.Blend(-T.One, T.One, segment.WeightsAs<T>());
            segment.Of(_pending.Span).AddScaled(Number(pendingShare(index)), change);
            foreach (var link in _open)
                link.Follow(segment.Offset, change);
            segment.WeightsAs<T>().CopyTo(change);
        }
    }
}
