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
    public const string SummaryName = "summary.json";
    private const string HistoryName = "history.csv";
    private const string ReportName = "report.html";

    public static IEnumerable<string> FileNames => StoredModel.FileNames.Concat([SummaryName, HistoryName, ReportName]);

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
}
