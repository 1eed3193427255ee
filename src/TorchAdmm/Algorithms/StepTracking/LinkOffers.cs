using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Starts a link of <see cref="StepTracking{T, TState}"/> afresh. Its ends no longer share any weights to start from, so each offers its
/// own, once and whole. Since v is never stored, it takes up the change of z, and the weights stay where they are.
/// </summary>
/// <param name="length">Of the flat vector.</param>
/// <param name="links">The links.</param>
/// <param name="moves">Knows where the weights stand.</param>
internal sealed class LinkOffers<T, TState>(int length, StepLinks<T, TState> links, OutsideMoves<T, TState> moves)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public long Bytes => Unsafe.SizeOf<Standing>() + (long)length * Unsafe.SizeOf<T>();

    /// <param name="link">The link.</param>
    /// <param name="exchanges">How many this agent has run.</param>
    /// <param name="offer">Receives its standing and its weights.</param>
    public void Write(int link, int exchanges, ByteBuffer offer)
    {
        var end = links.All[link];
        end.Offered = new(moves.HasNewWeights ? 1 : links.Open.Length, exchanges);
        end.OfferedWeights = [.. Enumerable.Range(0, length).Select(moves.Position)];
        offer.AppendValue(end.Offered);
        offer.Append(MemoryMarshal.AsBytes(end.OfferedWeights.AsSpan()));
    }

    /// <summary>Opens a link, given the other end's offer. A malformed one gives false.</summary>
    public bool TryTake(int link, ReadOnlySpan<byte> offer)
    {
        if (offer.Length != Bytes)
            return false;
        var theirs = MemoryMarshal.Cast<byte, T>(offer[Unsafe.SizeOf<Standing>()..]);
        if (!VectorMath.IsWithin(theirs, Rule<T>.Limit))
            return false;

        links.Backlog.AddAll();

        // An agent that has been away takes the other's weights, where a mean would undo part of everyone's progress.
        double weightOfTheirs = links.All[link].Offered.WeightOf(MemoryMarshal.Read<Standing>(offer));
        if (weightOfTheirs == 1 && links.Open.Length == 0 && !moves.HasNewWeights)
            moves.StartGlide(theirs);
        links.All[link].Restart(moves.Position, theirs, weightOfTheirs);
        links.SetOpen(link, true);
        return true;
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
    public double WeightOf(Standing other)
    {
        if (YieldsTo(other))
            return 1;
        return other.YieldsTo(this) ? 0 : 0.5;
    }

    private bool YieldsTo(Standing other) => OpenLinks == 0 && (other.OpenLinks != 0 || (long)other.Exchanges - Exchanges > Lead);
}
