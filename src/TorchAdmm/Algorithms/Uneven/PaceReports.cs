namespace TorchAdmm;

/// <summary>An agent's learning rate as a multiple of its base rate, in one byte. A higher pace has a higher code.</summary>
internal readonly record struct Pace(byte Code)
{
    private const int CodeOfBase = 200;
    private const double CodesToDouble = 16;

    /// <summary>That of an agent which has run out of batches.</summary>
    public static Pace Idle => new(0);

    /// <summary>The lowest of an agent that still trains. It stands for a rate of 0.</summary>
    public static Pace Negligible => new(1);

    public static Pace Base => new(CodeOfBase);

    public double Multiple => Code <= Negligible.Code ? 0 : Math.Pow(2, (Code - CodeOfBase) / CodesToDouble);

    public static Pace Of(double multiple)
    {
        double code = Math.Round(CodeOfBase + CodesToDouble * Math.Log2(multiple));
        return code > Negligible.Code ? new((byte)Math.Min(code, byte.MaxValue)) : Negligible;
    }

    public static Pace Max(Pace left, Pace right) => left.Code >= right.Code ? left : right;
}

/// <summary>
/// Tells each agent the highest <see cref="Pace"/> of all the others. A link of the graph's spanning tree parts the agents into two
/// sides, and a message along it reports the highest pace on the sender's side. A report is sent only when it changes, so a run at a
/// constant rate sends none.
/// </summary>
internal sealed class PaceReports
{
    private readonly bool[] _isInTree;

    /// <summary>For each link. One that is not in the tree stays idle, and so never counts.</summary>
    private readonly Pace[] _heard;
    private readonly Pace[] _sent;

    public PaceReports(RuleSetup setup)
    {
        var parents = setup.Topology.SpanningTree;
        _isInTree = [.. setup.Neighbours.Select(neighbour => parents[neighbour] == setup.Rank || parents[setup.Rank] == neighbour)];
        _heard = Array.ConvertAll(_isInTree, isInTree => isInTree ? Pace.Base : Pace.Idle);
        _sent = Array.ConvertAll(_isInTree, _ => Pace.Base);
    }

    public Pace OfOthers => HighestBeyond(exceptLink: -1);

    /// <summary>What the next message on a link is to report, or null for nothing.</summary>
    public Pace? Report(int link, Pace own)
    {
        if (!IsInTree(link))
            return null;
        var highest = Pace.Max(own, HighestBeyond(exceptLink: link));

        // Idleness is repeated, so that the loss of one message cannot leave a neighbour with a false belief in it.
        bool isNews = highest != _sent[link] || highest == Pace.Idle;
        _sent[link] = highest;
        return isNews ? highest : null;
    }

    public void Hear(int link, Pace? report)
    {
        if (IsInTree(link))
            _heard[link] = report ?? Pace.Max(_heard[link], Pace.Negligible);
    }

    /// <summary>Nothing is known of those beyond a closed link, and they must be told afresh.</summary>
    public void Close(int link)
    {
        if (!IsInTree(link))
            return;
        _heard[link] = Pace.Negligible;
        _sent[link] = Pace.Negligible;
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_heard.AsSpan());
        archive.Values(_sent.AsSpan());
    }

    private bool IsInTree(int link) => link < _isInTree.Length && _isInTree[link];

    private Pace HighestBeyond(int exceptLink)
    {
        var highest = Pace.Idle;
        for (int link = 0; link < _heard.Length; link++)
        {
            if (link != exceptLink)
                highest = Pace.Max(highest, _heard[link]);
        }

        return highest;
    }
}
