using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// SparseLoCo (Sarfi et al. 2025). With Δ an agent's own local steps:
/// <code>
/// e' = μ e + Δ − c     c = Q(μ e + Δ)     θ' = θ + η · mean(c)
/// </code>
/// As in its authors' code, each entry of a sparse c is averaged over the agents that sent it.
/// Every c is passed around the ring, so an agent sends N − 1 of them.
/// </summary>
internal sealed class SparseLoCo<T>(RuleSetup setup) : LocalRule<T>(setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly Ring _ring = new(setup);
    private readonly CompressedChannel<T> _channel = new(setup, stream: 0);
    private readonly AlignedVector<T> _error = new(setup.Layout.Length),
        _scratch = new(setup.Layout.Length);
    private readonly ByteBuffer[] _messageOf = [.. Enumerable.Range(0, setup.Topology.Agents).Select(_ => new ByteBuffer())];
    private int _lastStage;

    private ushort[] Senders => field ??= new ushort[Setup.Layout.Length];

    public override int Stages => _ring.Agents;

    public override long MaxMessageBytes => _channel.Codec.MaxBytes;

    public override bool Step(int round, int stage, ByteBuffer[] messages)
    {
        if (stage == 0)
            Compress(round);
        if (stage < Stages - 1)
        {
            _lastStage = stage;
            messages[_ring.ToNext].Append(_messageOf[_ring.Before(stage)].Span);
            return true;
        }

        MoveAnchor(Setup.OuterLearningRate, Mean(), round);
        return false;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (link != _ring.FromPrevious)
            return message.IsEmpty;
        if (!_channel.Codec.TryRead(message))
            return false;
        _messageOf[_ring.Before(1 + _lastStage)].Append(message.Span);
        return true;
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        archive.Values(_error.Span);
        _channel.Codec.Persist(archive);
    }

    // In order of rank, so that all agents round alike.
    private Span<T> Mean()
    {
        var sparse = _channel.Codec as SparseCodec<T>;
        var mean = _scratch.Span;
        mean.Clear();
        foreach (var message in _messageOf)
        {
            if (_channel.Codec.TryRead(message.Memory))
            {
                _channel.Codec.AddTo(mean, Number(sparse is null ? 1.0 / _ring.Agents : 1));
                foreach (int index in sparse is null ? [] : sparse.Indices)
                    Senders[index]++;
            }

            message.Clear();
        }

        if (sparse is null)
            return mean;
        ushort[] senders = Senders;
        for (int i = 0; i < mean.Length; i++)
            mean[i] /= T.CreateTruncating(Math.Max(1, (int)senders[i]));
        Array.Clear(senders);
        return mean;
    }

    private void Compress(int round)
    {
        ReadSteps(_scratch);
        _error.Span.Blend(Number(Setup.OuterMomentum), T.One, _scratch);
        RequireBounded(_error);
        _channel.Encode(_error, round);
        _channel.AddSent(_error, -T.One);
        _messageOf[Setup.Rank].Append(_channel.Codec.Message.Span);
    }
}
