using System.Diagnostics;

namespace TorchAdmm.Cli;

/// <summary>One line on how a run stands. It can be made while the training thread is waiting.</summary>
/// <param name="peers">This agent's link to the others, or null in a simulation.</param>
internal sealed class RunStatus(PeerGroup? peers)
{
    /// <summary>Less waiting than this share of the time is not worth a word.</summary>
    private const double NotableWait = 0.1;

    private readonly Stopwatch _clock = Stopwatch.StartNew();
    private readonly TimeLeft _timeLeft = new();
    private readonly Lock _gate = new();
    private TrainingProgress? _progress;

    public void Note(TrainingProgress progress)
    {
        lock (_gate)
        {
            _progress = progress;
            _timeLeft.Note(_clock.Elapsed, progress.Round);
        }
    }

    /// <summary>The waiting that it reports is that since the line before.</summary>
    public string NextLine()
    {
        lock (_gate)
            return string.Join("  ", OwnParts().Concat(PeerParts()).OfType<string>());
    }

    private static string Company(PeerGroup peers) =>
        peers.Mailbox.Status.Attendance switch
        {
            null => $"{peers.Agents} agents",
            { Missing.Count: 0 } known => $"with {Ranks.InWords(known.Neighbours)}",
            var known => $"with {Ranks.InWords(known.Neighbours)}, without {Ranks.InWords(known.Missing)}",
        };

    private static string? Waiting(Dictionary<int, double> shares)
    {
        double longest = shares.Values.DefaultIfEmpty().Max();
        if (longest < NotableWait)
            return null;
        var awaited = shares.Where(agent => agent.Value >= longest / 2).Select(agent => agent.Key);
        return FormattableString.Invariant($"waiting for {Ranks.InWords(awaited)} ({100 * longest:0}% of the time)");
    }

    private string?[] OwnParts()
    {
        if (_progress is null)
            return ["starting"];
        string sent = ByteSize.Format(_progress.BytesSent) + (peers is null ? " sent by each agent" : " sent");
        return [_progress.ToString(), _timeLeft.InWords(_clock.Elapsed, _progress.Rounds), sent];
    }

    private string?[] PeerParts()
    {
        if (peers is null)
            return [];
        string? waiting = Waiting(peers.Mailbox.Status.TakeWaits());
        return peers.Outage is null ? [Company(peers), waiting] : ["no connection to the server"];
    }
}
