using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// What <see cref="StepTracking{T, TState}"/> keeps for one neighbour. In place of z and m it has the residual
/// r = 2x − (z + m) / ρ and the dual a = (m − z) / 2ρ, which stay as small as the steps, so that rounding loses little of them.
/// A message is each segment's stiffness in 16 bits, then the compressed residual.
/// </summary>
/// <param name="setup">The agent.</param>
/// <param name="neighbour">The other end's rank.</param>
/// <param name="whole">A vector that the links share, for compressors that cannot work on 16 bits.</param>
/// <param name="backlog">Where sparse messages wait. The rule sees to it that they are added in time.</param>
internal sealed unsafe class StepLink<T, TState>(RuleSetup setup, int neighbour, Lazy<AlignedVector<T>> whole, Backlog<T, TState> backlog)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    private const int Block = 1024;

    private readonly AlignedVector<TState> _residual = new(setup.Layout.Length),
        _dual = new(setup.Layout.Length);
    private readonly ushort[] _ownStiffness = new ushort[setup.Segments.Length],
        _theirStiffness = new ushort[setup.Segments.Length];
    private readonly CompressedChannel<T> _channel = new(setup, stream: neighbour);

    public bool IsOpen { get; set; } = true;

    /// <summary>The exchanges since a message last came.</summary>
    public int Silence { get; set; }

    public Standing Offered { get; set; }

    /// <summary>Empty unless this end awaits the other's offer.</summary>
    public T[] OfferedWeights { get; set; } = [];

    public long MaxMessageBytes => StiffnessBytes + _channel.Codec.MaxBytes;

    public TState* Residual => _residual.Pointer;

    public TState* Dual => _dual.Pointer;

    private TopKCodec<T>? Streaming => typeof(TState) == typeof(T) ? _channel.Codec as TopKCodec<T> : null;

    private int StiffnessBytes => _ownStiffness.Length * sizeof(ushort);

    /// <summary>The same at both ends, so that their corrections cancel and the sum of the gradients is left alone.</summary>
    public double Stiffness(int segment) => (Bfloat16.Widen(_ownStiffness[segment]) + (double)Bfloat16.Widen(_theirStiffness[segment])) / 2;

    /// <summary>Learns how far a stretch of the weights has moved.</summary>
    public void Follow(int start, ReadOnlySpan<T> change) => Stored.AddScaled(_residual, start, Number(2), change);

    /// <summary>Starts a selection to which <see cref="Offer"/> will show the whole residual, in order.</summary>
    public void BeginOffering() => Streaming?.Selector.Begin(parts: 1);

    /// <summary>Lets top-k see a stretch of the residual while it is in the cache.</summary>
    public void Offer(int start, int count) => Streaming?.Selector.Offer(part: 0, start, new(_residual.Pointer + start, count));

    /// <summary>Lines 3 and 4, with the message as it will be decoded, so that its rounding is corrected later.</summary>
    public void Send(int round, LocalWork[] work, ByteBuffer message)
    {
        for (int segment = 0; segment < work.Length; segment++)
            _ownStiffness[segment] = Bfloat16.Round((float)Math.Min(work[segment].Stiffness, 1e30));
        Compress(round);
        Apply(setup.Rank, -setup.Alpha, setup.Alpha / 2);
        message.Append(MemoryMarshal.AsBytes(_ownStiffness.AsSpan()));
        message.Append(_channel.Codec.Message.Span);
    }

    /// <summary>Line 5. It also adds scale · α c to the pending move. A malformed message changes nothing and gives false.</summary>
    public bool TryReceive(ReadOnlyMemory<byte> message, AlignedVector<T> pending, double scale)
    {
        if (!TryRead(message))
            return false;
        message.Span[..StiffnessBytes].CopyTo(MemoryMarshal.AsBytes(_theirStiffness.AsSpan()));
        Apply(neighbour, -setup.Alpha, -setup.Alpha / 2, pending, scale * setup.Alpha);
        return true;
    }

    public void Retract(ReadOnlyMemory<byte> message)
    {
        if (TryRead(message))
            Apply(setup.Rank, setup.Alpha, -setup.Alpha / 2);
    }

    /// <summary>Sets z and m to ρ times a point between the two offers, which both ends work out alike.</summary>
    public void Restart(Func<int, T> weightAt, ReadOnlySpan<T> theirs, double weightOfTheirs)
    {
        for (int i = 0; i < theirs.Length; i++)
        {
            T meeting = Number(1 - weightOfTheirs) * OfferedWeights[i] + Number(weightOfTheirs) * theirs[i];
            _residual.Span[i] = Stored.Round<T, TState>(Number(2) * (weightAt(i) - meeting));
        }

        _dual.Span.Clear();
        OfferedWeights = [];
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_residual.Span);
        archive.Values(_dual.Span);
        archive.Values(_ownStiffness.AsSpan());
        archive.Values(_theirStiffness.AsSpan());
        _channel.Codec.Persist(archive);
        (IsOpen, Offered) = (archive.Exchange(IsOpen), archive.Exchange(Offered));
        bool hasOffered = archive.Exchange(OfferedWeights.Length > 0);
        OfferedWeights = archive.Restoring ? new T[hasOffered ? _dual.Length : 0] : OfferedWeights;
        archive.Values(OfferedWeights.AsSpan());
    }

    private static T Number(double value) => T.CreateTruncating(value);

    private bool TryRead(ReadOnlyMemory<byte> message)
    {
        if (message.Length < StiffnessBytes)
            return false;
        foreach (ushort stiffness in MemoryMarshal.Cast<byte, ushort>(message.Span[..StiffnessBytes]))
        {
            if (Bfloat16.Widen(stiffness) is not (>= 0 and < float.PositiveInfinity))
                return false;
        }

        return _channel.Codec.TryRead(message[StiffnessBytes..]);
    }

    private void Compress(int round)
    {
        if (Streaming?.TryEncodeOffered() == true)
            return;
        if (typeof(TState) == typeof(T))
        {
            _channel.Encode(MemoryMarshal.Cast<TState, T>(_residual.Span), round);
        }
        else if (_channel.Codec is TopKCodec<T> streaming)
        {
            do OfferInBlocks(streaming.Selector);
            while (!streaming.TryEncodeOffered());
        }
        else
        {
            Bfloat16.Widen(MemoryMarshal.Cast<TState, ushort>(_residual.Span), whole.Value.Span);
            _channel.Encode(whole.Value, round);
        }
    }

    private void OfferInBlocks(TopKSelector<T> selector)
    {
        Span<T> block = stackalloc T[Block];
        selector.Begin(parts: 1);
        for (int start = 0; start < _residual.Length; start += Block)
        {
            int count = Math.Min(Block, _residual.Length - start);
            Bfloat16.Widen(MemoryMarshal.Cast<TState, ushort>(_residual.Span.Slice(start, count)), block);
            selector.Offer(part: 0, start, block[..count]);
        }
    }

    /// <summary>Adds multiples of the current message to the residual and the dual, and of a received one to the pending move.</summary>
    private void Apply(int sender, double toResidual, double toDual, AlignedVector<T>? pending = null, double toPending = 0)
    {
        if (_channel.Codec is SparseCodec<T> sparse && setup.Options.Noise is null)
        {
            backlog.Hold(
                sparse,
                new()
                {
                    Residual = Residual,
                    OfResidual = Number(toResidual),
                    Dual = Dual,
                    OfDual = Number(toDual),
                    Pending = pending is null ? null : pending.Pointer,
                    OfPending = Number(toPending),
                }
            );
            return;
        }

        if (pending is not null)
            _channel.AddTo(pending, Number(toPending), sender);
        if (typeof(TState) == typeof(T))
        {
            _channel.AddToStored(_residual, Number(toResidual), sender, whole);
            _channel.AddToStored(_dual, Number(toDual), sender, whole);
            return;
        }

        var decoded = _channel.Decode(sender, whole.Value);
        Stored.AddScaled(_residual, start: 0, Number(toResidual), decoded);
        Stored.AddScaled(_dual, start: 0, Number(toDual), decoded);
    }
}
