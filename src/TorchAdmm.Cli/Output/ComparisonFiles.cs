using System.Text.Json.Nodes;
using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

internal static class ComparisonFiles
{
    /// <summary>Writes the chart, a CSV of each run's last measurement, and one of all measurements.</summary>
    public static void Save(string folder, string name, Comparison comparison, Chart chart)
    {
        void SaveCsv(string file, Func<ComparedRun, IEnumerable<Measurement>> rows) =>
            AtomicFile.WriteText(Path.Combine(folder, file), writer =>
            {
                writer.WriteRow(["method", "seed", "diverged", .. RunSummary.HistoryColumns]);
                foreach (var run in comparison.Runs)
                {
                    foreach (var measurement in rows(run))
                        writer.WriteRow([
                            run.Name,
                            CsvOutput.Number(run.Seed),
                            run.Diverged ? "true" : "false",
                            .. RunSummary.HistoryCells(measurement),
                        ]);
                }
            });

        Save(folder, name, chart);
        SaveCsv(name + ".csv", run => [run.History[^1]]);
        SaveCsv(name + "-history.csv", run => run.History);
    }

    public static void Save(string folder, string name, Chart chart)
    {
        chart.Save(Path.Combine(folder, name + ".svg"));
        chart.Save(Path.Combine(folder, name + ".png"));
    }

    public static JsonArray Json(Comparison comparison) =>
        [
            .. from run in comparison.Runs
            let final = run.History[^1]
            select new JsonObject
            {
                ["method"] = run.Name,
                ["seed"] = run.Seed,
                ["diverged"] = run.Diverged,
                ["rounds"] = final.Round,
                ["seconds"] = final.Seconds,
                ["gradient_norm"] = RunSummary.Finite(final.GradientNorm),
                ["train_loss"] = RunSummary.Finite(final.TrainLoss),
                ["test_loss"] = RunSummary.Finite(final.TestLoss),
                ["test_accuracy"] = final.TestAccuracy,
                ["bytes_per_agent_round"] = final.BytesPerAgent / Math.Max(1, final.Round),
            },
        ];
}
