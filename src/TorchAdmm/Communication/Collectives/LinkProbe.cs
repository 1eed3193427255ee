using System.Diagnostics;

namespace TorchAdmm;

/// <summary>Times exchanges with all neighbours at once, as training makes them, so that links which share a line show it.</summary>
internal sealed class LinkProbe(Communicator communicator, Topology topology, int rank)
{
    /// <summary>A load goes in pieces, so that a server sends one on while the next arrives.</summary>
    private const int Pieces = 16,
        SmallestPiece = 1 << 10,
        LargestPiece = 1 << 19;

    /// <summary>So many seconds of sending stand out from any jitter, and from the burst that a shaper lets through.</summary>
    private const double ClearTime = 0.2;

    private readonly int _depth = Enumerable.Range(0, topology.Agents).Max(agent => DepthOf(agent, topology));

    /// <summary>The slowest agent's figures, the same on all.</summary>
    public (double Megabits, double RoundTripSeconds) Measure()
    {
        double oneWay = communicator.Reduce<double>([SecondsOf(swaps: 6, () => communicator.Swap([])) / 6], Math.Max)[0];
        for (int bytes = SmallestPiece; ; bytes *= 8)
        {
            double sending = Math.Max(1e-6, SecondsOf(swaps: 1, () => communicator.Swap(new byte[bytes], Pieces)) - oneWay);
            double megabits = 8e-6 * Math.Max(1, topology.Degree(rank)) * Pieces * bytes;
            double[] slowest = communicator.Reduce<double>([sending, sending / megabits], Math.Max);
            if (slowest[0] > ClearTime || bytes >= LargestPiece)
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
    private double SecondsOf(int swaps, Action swap)
    {
        for (int settling = 0; settling < _depth; settling++)
            communicator.Swap([]);
        long start = Stopwatch.GetTimestamp();
        for (int i = 0; i < swaps; i++)
            swap();
        return Stopwatch.GetElapsedTime(start).TotalSeconds;
    }
}
