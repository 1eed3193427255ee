using System.Diagnostics;

namespace TorchAdmm;

/// <summary>What a session knows of one neighbour.</summary>
/// <param name="rank">The neighbour's rank.</param>
/// <param name="link">Its place among this agent's neighbours.</param>
internal sealed class Neighbour(int rank, int link)
{
    private long _lastHeard = Stopwatch.GetTimestamp();

    public int Rank => rank;

    public int Link => link;

    /// <summary>Why it said goodbye, or null while it has not.</summary>
    public string? Farewell { get; set; }

    public bool Greeted { get; set; }

    /// <summary>The latest round that its frames have shown. Only tolerant links tell it.</summary>
    public int Round { get; set; } = -1;

    /// <summary>Its frames of collective operations that have yet to be used.</summary>
    public List<Frame> Collective { get; } = [];

    public long LastSentTo { get; set; }

    public TimeSpan Silence => Stopwatch.GetElapsedTime(_lastHeard);

    public void Heard() => _lastHeard = Stopwatch.GetTimestamp();
}
