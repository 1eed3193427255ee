namespace TorchAdmm;

/// <summary>
/// Finds out whether an agent is the only one that still trains. Each link of the graph's spanning tree parts the agents into two sides,
/// and a message along it says whether all on the sender's side are idle.
/// </summary>
internal sealed class IdleSides
{
    /// <summary>
    /// The others must have been idle for this share of the run. An agent that trains alone soon forgets what only they have, which is
    /// not worth it for the last few steps.
    /// </summary>
    private const double LongIdleShare = 0.1;

    /// <summary>For each link. One that is not in the tree is always true.</summary>
    private readonly bool[] _isIdleBeyond;
    private readonly bool[] _isInTree;
    private int _roundsAlone;

    public IdleSides(RuleSetup setup)
    {
        var parents = setup.Topology.SpanningTree;
        _isInTree = [.. setup.Neighbours.Select(neighbour => parents[neighbour] == setup.Rank || parents[setup.Rank] == neighbour)];
        _isIdleBeyond = Array.ConvertAll(_isInTree, isInTree => !isInTree);
    }

    /// <summary>Counts a round of this agent's, and returns whether all the others have long been idle.</summary>
    public bool HaveLongBeenIdle(int round)
    {
        bool areAllIdle = _isIdleBeyond.Length > 0 && !_isIdleBeyond.AsSpan().Contains(false);
        _roundsAlone = areAllIdle ? _roundsAlone + 1 : 0;
        return _roundsAlone > LongIdleShare * round;
    }

    /// <summary>What an idle agent says on a link.</summary>
    public bool IsIdleBehind(int link)
    {
        for (int other = 0; other < _isIdleBeyond.Length; other++)
        {
            if (other != link && !_isIdleBeyond[other])
                return false;
        }

        return true;
    }

    public void Hear(int link, bool isIdleBeyond)
    {
        if (link < _isInTree.Length && _isInTree[link])
            _isIdleBeyond[link] = isIdleBeyond;
    }

    public void Persist(StateArchive archive)
    {
        if (archive.Version < 3)
            return;
        archive.Values(_isIdleBeyond.AsSpan());
        archive.Value(ref _roundsAlone);
    }
}
