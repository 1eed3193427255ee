using System.Diagnostics;
using System.Text.Json;
using System.Text.Json.Nodes;

namespace TorchAdmm.Cli;

/// <summary>Decides where in <c>--out</c> one agent's result goes, so that it destroys no result that covers more agents.</summary>
/// <param name="folder">The folder. Other agents of the run may be writing to it too.</param>
/// <param name="output">The result.</param>
internal sealed class ResultFolder(string folder, RunOutput output)
{
    private const int LargestSummary = 10_000_000;

    private int Rank => output.Run.Result.Rank!.Value;

    private int Covered => output.Run.AgentsCovered.Count;

    /// <summary>Saves the result of an agent that has peers.</summary>
    /// <param name="started">When this process began. An older result is another run's, unless this one resumed.</param>
    /// <param name="note">Is told if the result had to make way for another agent's.</param>
    /// <returns>Null, or the error to end with if a model that covers more agents was kept in its place.</returns>
    public string? Save(DateTime started, Action<string> note)
    {
        using var turn = output.Summary["run_id"] is null ? null : AwaitTurn();
        string destination = PlaceAmongOthers(started);
        if (CoveredByBetterModel(destination) is { } better)
        {
            string aside = NewPartialFolder();
            output.Save(aside);
            return $"This run's model covers only {Ranks.InWords(output.Run.AgentsCovered)}, so it is in {aside}. {destination} still holds "
                + $"an earlier model of {better}. Train again with those, or give another --out to accept fewer.";
        }

        output.Save(destination);
        if (destination != folder)
            note($"{folder} holds another agent's result of this run, so this one's is in {destination}.");
        return null;
    }

    private static Standing? StandingIn(string folder)
    {
        var file = new FileInfo(Path.Combine(folder, RunOutput.SummaryName));
        if (file is not { Exists: true, Length: < LargestSummary })
            return null;
        try
        {
            var summary = JsonNode.Parse(File.ReadAllText(file.FullName)) as JsonObject;
            if (summary?["agents_covered"] is not JsonArray covered)
                return null;
            int? rank = summary["rank"] is JsonValue value && value.TryGetValue(out int number) ? number : null;
            return new(summary["run_id"], rank, covered.Count, file.LastWriteTimeUtc);
        }
        catch (JsonException)
        {
            return null;
        }
    }

    /// <summary>
    /// Of one run's results, the folder holds that which covers the most agents, and of equals the lowest rank's. Every other agent's
    /// goes into a folder of its own within it.
    /// </summary>
    private string PlaceAmongOthers(DateTime started)
    {
        var runId = output.Summary["run_id"];
        if (runId is null || StandingIn(folder) is not { Rank: { } otherRank } other || !JsonNode.DeepEquals(other.RunId, runId))
            return folder;

        bool isRecent = other.Written >= started;
        bool isOfThisRun = isRecent || output.Run.Options.Checkpoints is { Resume: true };
        bool coversMore = isOfThisRun && other.Covered > Covered;
        bool winsTheTie = isRecent && other.Covered == Covered && otherRank < Rank;
        if (coversMore || winsTheTie)
            return FolderOf(Rank);
        if (isRecent && otherRank != Rank)
            CopyStandingTo(FolderOf(otherRank));
        return folder;
    }

    /// <summary>Whom the model in a folder covers, in words, if this result must not replace it.</summary>
    private string? CoveredByBetterModel(string destination)
    {
        // A run that lacks nobody is what the user asked for, however many agents the one before it had.
        bool holdsModel = StoredModel.FileNames.Any(name => File.Exists(Path.Combine(destination, name)));
        if (!holdsModel || output.Run.AgentsMissing.Count == 0)
            return null;
        return StandingIn(destination) switch
        {
            null => "agents that it does not name",
            var standing when standing.Covered > Covered => $"{standing.Covered} agents",
            _ => null,
        };
    }

    private string FolderOf(int rank) => Path.Combine(folder, $"agent-{rank}");

    private string NewPartialFolder() =>
        Enumerable.Range(1, int.MaxValue).Select(number => Path.Combine(folder, $"partial-{number}")).First(path => !Path.Exists(path));

    private void CopyStandingTo(string destination)
    {
        foreach (string name in RunOutput.FileNames)
        {
            string path = Path.Combine(folder, name);
            if (!File.Exists(path))
                continue;
            using var source = File.OpenRead(path);
            AtomicFile.Write(Path.Combine(destination, name), source.CopyTo);
        }
    }

    // The system releases the lock of a process that dies. The file stays, since deleting it would let two hold different ones.
    private FileStream AwaitTurn()
    {
        Directory.CreateDirectory(folder);
        string path = Path.Combine(folder, ".lock");
        for (var clock = Stopwatch.StartNew(); ; Thread.Sleep(50))
        {
            try
            {
                return new(path, FileMode.OpenOrCreate, FileAccess.Write, FileShare.None);
            }
            catch (IOException) when (File.Exists(path) && clock.Elapsed < TimeSpan.FromMinutes(10)) { }
        }
    }

    /// <summary>What the summary that is already in a folder says of its model.</summary>
    private sealed record Standing(JsonNode? RunId, int? Rank, int Covered, DateTime Written);
}
