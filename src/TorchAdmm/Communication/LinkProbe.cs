using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Times exchanges with all neighbours at once, as training makes them, so that links which share a line show it.</summary>
internal sealed class LinkProbe(Gathering gathering, Topology topology, int rank)
{
    private const int SmallestLoad = 1 << 13,
        LargestLoad = 1 << 22;

    /// <summary>So many seconds of sending stand out from any jitter, and from the burst that a shaper lets through.</summary>
    private const double ClearTime = 0.15;

    private readonly int _depth = Enumerable.Range(0, topology.Agents).Max(agent => DepthOf(agent, topology));

    /// <summary>The slowest agent's figures, the same on all.</summary>
    public (double Megabits, double RoundTripSeconds) Measure()
    {
        double oneWay = gathering.Reduce<double>([SecondsAnExchange(bytes: 0, exchanges: 6)], Math.Max)[0];
        for (int bytes = SmallestLoad; ; bytes *= 8)
        {
            double sending = Math.Max(1e-6, SecondsAnExchange(bytes, exchanges: 2) - oneWay);
            double[] slowest = gathering.Reduce<double>([sending, sending / (Math.Max(1, topology.Degree(rank)) * bytes * 8e-6)], Math.Max);
            if (slowest[0] > ClearTime || bytes >= LargestLoad)
                return (1 / slowest[1], 2 * oneWay);
        }
    }

    private static int DepthOf(int agent, Topology topology)
    {
        int depth = 0;
        for (; agent != 0; depth++)
            agent = topology.SpanningTree[agent];
        return depth;
    }

    // A reduction ends on the agents at different times. Once a message has crossed the graph, all exchange at the pace of the slowest link.
    private double SecondsAnExchange(int bytes, int exchanges)
    {
        for (int settling = 0; settling < _depth; settling++)
            gathering.Swap([]);
        byte[] load = new byte[bytes];
        long start = Stopwatch.GetTimestamp();
        for (int exchange = 0; exchange < exchanges; exchange++)
            gathering.Swap(load);
        return Stopwatch.GetElapsedTime(start).TotalSeconds / exchanges;
    }
}
