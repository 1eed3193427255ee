using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// A rule under which all agents leave every exchange with the same weights, by messages that travel around a ring. Each message
/// ends with a byte that says whether someone's weights were replaced. If so, the exchange is void, and the next takes their exact mean.
/// </summary>
internal abstract class PeriodicRule<T>(RuleSetup setup) : LocalRule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private RingSum<T>? _exactMean;
    private bool _isVoid;

    public sealed override int Stages => 1 + (_exactMean?.Stages ?? SendingStages);

    public sealed override long MaxMessageBytes => 1 + Math.Max(MaxOwnBytes, RingSum<T>.MaxBytes(Setup, inSixteenBits: false));

    protected Ring Ring { get; } = new(setup);

    protected abstract int SendingStages { get; }

    protected abstract long MaxOwnBytes { get; }

    public sealed override void AcceptNewWeights() => _isVoid = _exactMean is null;

    public sealed override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        if (stage == 0)
            Begin(round);
        if (stage == Stages - 1)
        {
            End(round);
            return false;
        }

        if (_exactMean is null)
            Send(stage, messages);
        else
            _exactMean.Send(stage, messages);
        messages[Ring.ToNext].AppendValue(_isVoid);
        return true;
    }

    public sealed override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (link != Ring.FromPrevious || message.IsEmpty)
            return link != Ring.FromPrevious && message.IsEmpty;
        if (message.Span[^1] != 0)
            _isVoid = true;
        return _exactMean?.TryReceive(link, message.Span[..^1]) ?? TryReceive(message[..^1]);
    }

    // All agents left the last exchange with the anchor.
    public sealed override void FindUnmoved(int start, ReadOnlySpan<double> weights, List<int> places)
    {
        for (int place = 0; place < weights.Length; place++)
        {
            if (Number(weights[place]) == Anchor.Span[start + place])
                places.Add(place);
        }
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        _exactMean = archive.Optional(_exactMean, () => new(Setup, inSixteenBits: false));
    }

    /// <summary>Readies this agent's own steps for sending.</summary>
    protected abstract void Prepare(int round);

    protected abstract void Send(int stage, List<ByteBuffer> messages);

    protected abstract bool TryReceive(ReadOnlyMemory<byte> message);

    /// <summary>What the anchor is to move by, before the outer learning rate.</summary>
    protected abstract Span<T> Combine();

    /// <summary>Forgets the steps before now.</summary>
    protected abstract void Reset();

    private void Begin(int round)
    {
        if (_exactMean is null)
        {
            Prepare(round);
            return;
        }

        ReadWeights(_exactMean.Vector);
        RequireBounded(_exactMean.Vector);
        _exactMean.Vector.Span.Blend(Number(1.0 / Ring.Agents), T.Zero, _exactMean.Vector);
    }

    private void End(int round)
    {
        if (_exactMean is not null)
        {
            _exactMean.Vector.Span.CopyTo(Anchor);
            Reset();
        }
        else
        {
            var change = Combine();
            if (_isVoid)
            {
                _exactMean = new(Setup, inSixteenBits: false);
                _isVoid = false;
                return;
            }

            Anchor.Span.AddScaled(Number(Setup.OuterLearningRate), change);
            Damping.Follow(0, change);
            Damping.Learn(round / Interval);
        }

        _exactMean = null;
        _isVoid = false;
        Setup.Segments.WriteWeights(Anchor.Span);
        RequireBounded(Anchor);
    }
}
