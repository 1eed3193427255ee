namespace TorchAdmm;

/// <summary>How a graph closes over the agents that are missing from it.</summary>
internal static class Gaps
{
    /// <summary>
    /// An agent's neighbours while some are missing. Missing agents that are linked form a gap, and those at its rim are joined in a
    /// ring by rank. So the graph stays connected, a ring stays a ring, and no agent's degree more than doubles.
    /// </summary>
    /// <returns>The neighbours, and all whose presence decided that. Both are in ascending order.</returns>
    public static (int[] Neighbours, int[] Watched) Around(this Topology topology, int agent, Func<int, bool> isPresent)
    {
        bool IsMissing(int rank) => rank != agent && !isPresent(rank);
        SortedSet<int> neighbours = [.. topology.Neighbours(agent).Where(isPresent)];
        SortedSet<int> watched = [];
        foreach (int first in topology.Neighbours(agent))
        {
            if (!watched.Add(first) || !topology.ClosesGaps || !IsMissing(first))
                continue;
            var reached = Graph.BreadthFirstParents(first, rank => IsMissing(rank) ? topology.Neighbours(rank) : []).Keys;
            int[] rim = [.. reached.Where(rank => !IsMissing(rank)).Order()];
            int place = Array.IndexOf(rim, agent);
            neighbours.UnionWith([rim[(place + 1) % rim.Length], rim[(place + rim.Length - 1) % rim.Length]]);
            watched.UnionWith(reached);
        }

        neighbours.Remove(agent);
        watched.Remove(agent);
        return ([.. neighbours], [.. watched]);
    }
}
