using System.Text;

namespace TorchAdmm.Plotting;

/// <summary>One self-contained HTML page about a run. It has no script and loads nothing.</summary>
public static class Report
{
    /// <summary>Writes the page atomically.</summary>
    /// <param name="path">The file.</param>
    /// <param name="run">The run.</param>
    /// <param name="shards">Each agent's rows, to show their labels. Optional.</param>
    /// <param name="classNames">Names for the classes from 0 on. Optional.</param>
    public static void Save(string path, TrainingRun run, IReadOnlyList<Dataset>? shards = null, IReadOnlyList<string>? classNames = null)
    {
        ArgumentNullException.ThrowIfNull(run);
        var score =
            run.Final.TestAccuracy is not null ? Metric.TestAccuracy
            : run.Final.TestLoss is not null ? Metric.TestLoss
            : Metric.GradientNorm;
        Chart?[] charts =
        [
            .. new[] { score, Metric.TrainLoss, Metric.GradientNorm, Metric.ConsensusError }
                .Distinct()
                .Select(metric => Chart.Convergence(run, metric)),
            run.Final.BytesPerAgent > 0 ? Chart.Convergence(run, score, Cost.Bytes) : null,
            Chart.Convergence(run, score, Cost.Seconds),
            Chart.Graph(run.Options.Topology!),
            shards is null ? null : Chart.LabelShares(shards, classNames),
        ];
        string page = Page(((IDisplayed)run).ToHtml(), charts.OfType<Chart>());
        AtomicFile.WriteText(path, writer => writer.Write(page));
    }

    // As images, the charts cannot clash over their ids, and nothing inside them can run.
    private static string Image(Chart chart) =>
        $"<img alt=\"{Html.Escape(chart.Title)}\" src=\"data:image/svg+xml;base64,{Convert.ToBase64String(Encoding.UTF8.GetBytes(chart.ToSvg()))}\">";

    private static string Page(string summary, IEnumerable<Chart> charts) =>
        $$"""
            <!DOCTYPE html>
            <html lang="en">
            <meta charset="utf-8">
            <meta name="viewport" content="width=device-width, initial-scale=1">
            <meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
            <title>TorchAdmm run</title>
            <style>
              body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
              table { border-collapse: collapse; margin-bottom: 2rem; }
              td { padding: 0.2rem 2rem 0.2rem 0; border-bottom: 1px solid #e8e8e8; }
              td:first-child { color: #555; }
              main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)); gap: 1.5rem; }
              img { width: 100%; }
            </style>
            <h1>TorchAdmm run</h1>
            {{summary}}
            <main>
            {{string.Join('\n', charts.Select(Image))}}
            </main>
            </html>

            """;
}
