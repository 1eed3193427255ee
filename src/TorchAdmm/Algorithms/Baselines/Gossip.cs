using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// One vector's share of a gossip rule: the agent's public estimate A of it, and its row of L A for L = I − W.
/// Keeping L A as a running sum spares a copy of each neighbour's estimate.
/// </summary>
internal sealed class Gossip<T>(RuleSetup setup, int stream)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly int[] _neighbours = [.. setup.Neighbours];
    private readonly T[] _weights = [.. setup.Neighbours.Select(j => T.CreateTruncating(setup.Topology.MetropolisWeight(setup.Rank, j)))];
    private readonly T _totalWeight = T.CreateTruncating(setup.Neighbours.Sum(j => setup.Topology.MetropolisWeight(setup.Rank, j)));

    public CompressedChannel<T> Channel { get; } = new(setup, stream);

    /// <summary>A.</summary>
    public AlignedVector<T> Estimate { get; } = new(setup.Layout.Length);

    /// <summary>L A.</summary>
    public AlignedVector<T> Disagreement { get; } = new(setup.Layout.Length);

    /// <summary>
    /// Compresses vector − A to c, using the vector as scratch, and adds rate · c to A and this agent's part of L c to the target.
    /// </summary>
    public void Send(Span<T> vector, int round, double rate, Span<T> mixed)
    {
        vector.AddScaled(-T.One, Estimate);
        Channel.Encode(vector, round);
        Channel.AddSent(Estimate, T.CreateTruncating(rate));
        Channel.AddSent(mixed, _totalWeight);
    }

    /// <summary>Adds a neighbour's part of L c, from the message just read.</summary>
    public void Receive(int link, Span<T> mixed) => Channel.AddTo(mixed, -_weights[link], _neighbours[link]);

    public void Persist(StateArchive archive)
    {
        archive.Values(Estimate.Span);
        archive.Values(Disagreement.Span);
        Channel.Codec.Persist(archive);
    }
}
