using System.Diagnostics;
using System.Text.Json;
using System.Text.Json.Nodes;
using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

/// <summary>A finished run's files: the model, its summary, its history and its report.</summary>
/// <param name="Problem">What was learned.</param>
/// <param name="Run">The result.</param>
/// <param name="Scores">Its scores.</param>
/// <param name="Gains">What the sites gained, if that was asked for.</param>
/// <param name="Summary">Its JSON.</param>
/// <param name="Command">What the user typed.</param>
internal sealed record RunOutput(Problem Problem, TrainingRun Run, ModelScores Scores, Gains? Gains, JsonObject Summary, string Command)
{
    private const string SummaryName = "summary.json";
    private const string HistoryName = "history.csv";
    private const string ReportName = "report.html";

    public void Save(string folder)
    {
        // The model comes first, since drawing takes a while and the disk may be nearly full.
        string loss = $"The model could not be saved in {folder}";
        try
        {
            StoredModel.Save(folder, Problem.Recipe, Run.Model);
            loss = $"The model is in {folder}, but its reports could not all be saved";
            AtomicFile.WriteText(Path.Combine(folder, SummaryName), writer => writer.WriteLine(Summary.ToJsonString()));
            AtomicFile.WriteText(Path.Combine(folder, HistoryName), writer => RunSummary.WriteHistory(writer, Run));
            Report.Save(
                Path.Combine(folder, ReportName),
                Run,
                Run.Result.Rank is null ? Problem.Data.Shards : null,
                Problem.Recipe.Schema.Classes,
                TableReport.Lead(Problem, Scores, Gains, Command)
            );
        }
        catch (IOException e)
        {
            throw new IOException($"{loss}: {e.Message.TrimEnd('.')}. Make room, and resume from any checkpoint.", e);
        }
    }

    /// <summary>
    /// Saves into a folder that other agents of the run may be writing too. It holds the result that covers the most agents, and of
    /// equals the lowest rank's. Every other agent's goes into a folder of its own within it.
    /// </summary>
    /// <param name="folder">The folder.</param>
    /// <param name="started">When this process began. An older result is another run's, unless this one resumed.</param>
    /// <returns>Where this agent's result is.</returns>
    public string SaveBesideOthers(string folder, DateTime started)
    {
        using var turn = AwaitTurn(folder);
        var rank = Run.Result.Rank!.Value;
        var covered = Run.AgentsCovered.Count;
        if (Standing(folder) is var (otherRank, otherCovered, written))
        {
            bool isRecent = written >= started;
            bool isOfThisRun = isRecent || Run.Options.Checkpoints is { Resume: true };
            bool coversMore = isOfThisRun && otherCovered > covered;
            bool winsTheTie = isRecent && otherCovered == covered && otherRank < rank;
            if (coversMore || winsTheTie)
                folder = OwnFolder(folder, rank);
            else if (isRecent && otherRank != rank)
                CopyAside(folder, OwnFolder(folder, otherRank));
        }

        Save(folder);
        return folder;
    }

    private static string OwnFolder(string folder, int rank) => Path.Combine(folder, $"agent-{rank}");

    private static void CopyAside(string folder, string destination)
    {
        foreach (string name in StoredModel.FileNames.Concat([SummaryName, HistoryName, ReportName]))
        {
            string path = Path.Combine(folder, name);
            if (!File.Exists(path))
                continue;
            using var source = File.OpenRead(path);
            AtomicFile.Write(Path.Combine(destination, name), source.CopyTo);
        }
    }

    // The system releases the lock of a process that dies. The file stays, since deleting it would let two hold different ones.
    private static FileStream AwaitTurn(string folder)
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

    /// <summary>The result of this run's name that the folder already has, if any.</summary>
    private (int Rank, int Covered, DateTime Written)? Standing(string folder)
    {
        var file = new FileInfo(Path.Combine(folder, SummaryName));
        if (file is not { Exists: true, Length: < 10_000_000 })
            return null;
        try
        {
            var other = JsonNode.Parse(File.ReadAllText(file.FullName)) as JsonObject;
            if (other is null || !JsonNode.DeepEquals(other["run_id"], Summary["run_id"]))
                return null;
            if (other["rank"] is JsonValue rank && rank.TryGetValue(out int number) && other["agents_covered"] is JsonArray covered)
                return (number, covered.Count, file.LastWriteTimeUtc);
            return null;
        }
        catch (JsonException)
        {
            return null;
        }
    }
}
