using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// SparseLoCo (Sarfi et al. 2025). With Δ an agent's own local steps:
/// <code>
/// e' = μ e + Δ − c     c = Q(μ e + Δ)     θ' = θ + η · mean(c)
/// </code>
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

        // In order of rank, so that all agents round alike.
        _scratch.Span.Clear();
        foreach (var message in _messageOf)
        {
            if (_channel.Codec.TryRead(message.Memory))
                _channel.Codec.AddTo(_scratch, T.One);
            message.Clear();
        }

        MoveAnchor(Setup.OuterLearningRate / _ring.Agents, _scratch, round);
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
