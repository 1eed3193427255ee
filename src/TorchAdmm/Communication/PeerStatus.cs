using System.Diagnostics;

namespace TorchAdmm;

/// <summary>What a tolerant agent knows of those around it. Of agents further away it knows nothing until the ending.</summary>
/// <param name="Neighbours">Those that it trains with now.</param>
/// <param name="Missing">Those that it would train with if they were there.</param>
internal sealed record Attendance(Ranks Neighbours, Ranks Missing);

/// <summary>Whom an agent is with, and whom it waits for. The training thread writes it, and another may read it while that one waits.</summary>
internal sealed class PeerStatus
{
    private readonly Dictionary<int, TimeSpan> _waited = [];
    private long _since = Stopwatch.GetTimestamp();

    /// <summary>Null in synchronous mode, where a run has all its agents or waits.</summary>
    public Attendance? Attendance { get; set; }

    public void AddWait(int rank, TimeSpan waited)
    {
        lock (_waited)
            _waited[rank] = _waited.GetValueOrDefault(rank) + waited;
    }

    /// <summary>By rank, the share of the time since the last call that was spent waiting for each agent.</summary>
    public Dictionary<int, double> TakeWaits()
    {
        lock (_waited)
        {
            var window = Stopwatch.GetElapsedTime(_since);
            var shares = _waited.ToDictionary(wait => wait.Key, wait => Math.Min(1, wait.Value / window));
            _waited.Clear();
            _since = Stopwatch.GetTimestamp();
            return shares;
        }
    }
}
