using System.Diagnostics;

namespace TorchAdmm;

/// <summary>What a session knows of another agent: a neighbour in the graph, or in tolerant mode one that may stand in for it.</summary>
/// <param name="rank">Its rank.</param>
/// <param name="link">Its place among this agent's neighbours in the graph, or −1.</param>
internal sealed class Neighbour(int rank, int link)
{
    private const int MaxCollectiveFrames = 1 << 17;

    private long _lastHeard = Stopwatch.GetTimestamp();

    public int Rank => rank;

    public int Link => link;

    /// <summary>Why it said goodbye, or null while it has not.</summary>
    public Farewell? Farewell { get; set; }

    public bool HasGreeted { get; set; }

    public bool WasGreeted { get; set; }

    /// <summary>Its frames of collective operations that have yet to be used.</summary>
    public List<Frame> CollectiveFrames { get; } = [];

    public long LastSentTo { get; set; }

    public long LastSaidWaiting { get; set; }

    public TimeSpan Silence => Stopwatch.GetElapsedTime(_lastHeard);

    /// <summary>The latest round that it has run, by its frames on a tolerant link.</summary>
    public int Round { get; set; } = -1;

    /// <summary>Its latest, in tolerant mode.</summary>
    public Pulse Pulse { get; set; }

    /// <summary>On the <see cref="AwakeClock"/>.</summary>
    public TimeSpan HeardAt { get; set; } = TimeSpan.MinValue / 2;

    /// <summary>On the <see cref="AwakeClock"/>.</summary>
    public TimeSpan WatchedSince { get; set; }

    /// <summary>Whether it started with this agent, and so is running even if its last pulse did not say so yet.</summary>
    public bool IsFounder { get; set; }

    /// <summary>Returns false if the frame is malformed, or too many are waiting.</summary>
    public bool TryKeepCollectiveFrame(Frame frame)
    {
        if (!frame.Holds<CollectiveTag>() || CollectiveFrames.Count >= MaxCollectiveFrames)
            return false;
        CollectiveFrames.Add(frame);
        return true;
    }

    public void Heard() => _lastHeard = Stopwatch.GetTimestamp();
}
