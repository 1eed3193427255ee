using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// x' = x − lr · mean(u). The vector is cut into one chunk an agent. Each chunk goes once around the ring to be summed and once
/// more to be shared, so an agent sends 2 (N − 1) / N model sizes a round.
/// </summary>
internal sealed class RingAllReduce<T> : Rule<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly AlignedVector<T> _mean;
    private readonly int _agents,
        _toNext,
        _fromPrevious;
    private int _lastStage;

    public RingAllReduce(RuleSetup setup)
        : base(setup)
    {
        _mean = NewVector();
        _agents = setup.Topology.Agents;
        _toNext = setup.Neighbours.ToList().IndexOf((setup.Rank + 1) % _agents);
        _fromPrevious = setup.Neighbours.ToList().IndexOf((setup.Rank + _agents - 1) % _agents);
    }

    public override int Stages => 2 * _agents - 1;

    public override long MaxMessageBytes => (Setup.Layout.Length / _agents + 1L) * Marshal.SizeOf<T>();

    public override void Start() { }

    public override bool Step(int round, int stage, ByteBuffer[] messages)
    {
        if (stage == 0)
        {
            UpdateMomentum();
            _mean.Span.Blend(T.Zero, Number(1.0 / _agents), Momentum);
        }

        if (stage == Stages - 1)
        {
            Descend(_mean, round);
            return false;
        }

        _lastStage = stage;
        messages[_toNext].Append(MemoryMarshal.AsBytes(Chunk(Setup.Rank - stage)));
        return true;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        if (link != _fromPrevious)
            return message.IsEmpty;

        var chunk = Chunk(Setup.Rank - 1 - _lastStage);
        var arrived = MemoryMarshal.Cast<byte, T>(message.Span);
        if (message.Length != MemoryMarshal.AsBytes(chunk).Length || !VectorMath.IsFinite(arrived))
            return false;
        if (_lastStage < _agents - 1)
            chunk.AddScaled(T.One, arrived);
        else
            arrived.CopyTo(chunk);
        return true;
    }

    private Span<T> Chunk(int number)
    {
        long chunk = (number + 2L * _agents) % _agents,
            length = _mean.Length;
        return _mean.Span[(int)(length * chunk / _agents)..(int)(length * (chunk + 1) / _agents)];
    }
}
