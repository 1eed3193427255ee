using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// What the two ends of a link last said of each segment's stiffness, in 16 bits as it travels. Where the gains adapt they say f, and
/// each blends its own with the other's, within bounds: a correction at the stiffer end's rate would make the softer one swing.
/// </summary>
/// <param name="segments">The number of segments.</param>
/// <param name="adapts">Whether the gains adapt.</param>
internal sealed class LinkStiffness(int segments, bool adapts)
{
    /// <summary>The weight of the neighbour's f in the one that is sent. The nearer the two are, the less a common movement stirs the dual.</summary>
    private const double WeightOfTheirs = 0.85;

    /// <summary>In that blend, neither counts for more than so many times the other.</summary>
    private const double MostRatio = 4;

    /// <summary>An f that comes is believed up to so many times the highest that was lately sent. A blended one stays far below that.</summary>
    private const double MostBelieved = 64;

    /// <summary>What is left of that highest f after each exchange.</summary>
    private const double MemoryOfHighest = 0.9;

    private readonly ushort[] _own = new ushort[segments];
    private readonly ushort[] _theirs = new ushort[segments];
    private readonly float[] _highestOwn = new float[segments];

    public int Bytes => segments * sizeof(ushort);

    public ReadOnlySpan<ushort> Own => _own;

    /// <summary>As far as it is believed.</summary>
    public ReadOnlySpan<ushort> Theirs => _theirs;

    /// <summary>The same at both ends, so that their corrections cancel and the sum of the gradients is left alone.</summary>
    public double this[int segment] => (Bfloat16.Widen(_own[segment]) + (double)Bfloat16.Widen(_theirs[segment])) / 2;

    public ReadOnlySpan<ushort> In(ReadOnlyMemory<byte> message) => MemoryMarshal.Cast<byte, ushort>(message.Span[..Bytes]);

    /// <summary>Sets what the next message says of a segment.</summary>
    /// <param name="segment">The segment.</param>
    /// <param name="stiffness">That of this agent's optimizer.</param>
    /// <param name="rate">f for a stiffness of 1.</param>
    public void SetOwn(int segment, double stiffness, double rate)
    {
        float own = (float)Math.Min(adapts ? Blend(rate * stiffness, Bfloat16.Widen(_theirs[segment])) : stiffness, 1e30);
        _own[segment] = Bfloat16.Round(own);
        _highestOwn[segment] = Math.Max(own, (float)MemoryOfHighest * _highestOwn[segment]);
    }

    public void Hear(ReadOnlySpan<ushort> theirs)
    {
        theirs.CopyTo(_theirs);
        for (int segment = 0; adapts && segment < segments; segment++)
        {
            // An agent that has not stepped a segment has nothing to judge by, and no use for the correction.
            float most = (float)Math.Min(MostBelieved * _highestOwn[segment], 1e30);
            if (most > 0 && Bfloat16.Widen(_theirs[segment]) > most)
                _theirs[segment] = Bfloat16.Round(most);
        }
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_own.AsSpan());
        archive.Values(_theirs.AsSpan());
        if (adapts)
            archive.Values(_highestOwn.AsSpan());
    }

    private static double Blend(double own, double theirs)
    {
        if (theirs == 0)
            return own;
        if (own == 0)
            return WeightOfTheirs * theirs;
        return double.Lerp(Math.Min(own, MostRatio * theirs), Math.Min(theirs, MostRatio * own), WeightOfTheirs);
    }
}
