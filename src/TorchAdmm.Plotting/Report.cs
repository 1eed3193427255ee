using System.Text;

namespace TorchAdmm.Plotting;

/// <summary>What a report starts with, where the caller knows what the data is.</summary>
/// <param name="Title">The heading.</param>
/// <param name="Markup">Tables, already escaped.</param>
/// <param name="Chart">The first chart, if any.</param>
internal sealed record ReportLead(string Title, string Markup, Chart? Chart);

/// <summary>One self-contained HTML page about a run. It has no script and loads nothing.</summary>
public static class Report
{
    /// <summary>Writes the page atomically.</summary>
    /// <param name="path">The file.</param>
    /// <param name="run">The run.</param>
    /// <param name="shards">Each agent's rows, to show their labels. Optional.</param>
    /// <param name="classNames">Names for the classes from 0 on. Optional.</param>
    public static void Save(
        string path,
        TrainingRun run,
        IReadOnlyList<Dataset>? shards = null,
        IReadOnlyList<string>? classNames = null
    ) => Save(path, run, shards, classNames, new("TorchAdmm run", "", null));

    internal static void Save(
        string path,
        TrainingRun run,
        IReadOnlyList<Dataset>? shards,
        IReadOnlyList<string>? classNames,
        ReportLead lead
    )
    {
        ArgumentNullException.ThrowIfNull(run);
        var score = Chart.HeadlineOf(run.Final);
        Chart?[] charts =
        [
            lead.Chart,
            Chart.Losses(run),
            score == Metric.TestAccuracy ? Chart.Convergence(run, score) : null,
            Chart.Convergence(run, Metric.GradientNorm),
            Chart.Convergence(run, Metric.ConsensusError),
            run.Final.BytesPerAgent > 0 ? Chart.Convergence(run, score, Cost.Bytes) : null,
            Chart.Convergence(run, score, Cost.Seconds),
            Chart.Graph(run.Options.Topology!),
            shards is null ? null : Chart.LabelShares(shards, classNames),
        ];
        string page = Page(
            lead,
            Html.Table("Training", [], run.Facts().Select(fact => new[] { fact.Name, fact.Value })),
            charts.OfType<Chart>()
        );
        AtomicFile.WriteText(path, writer => writer.Write(page));
    }

    // As images, the charts cannot clash over their ids, and nothing inside them can run.
    private static string Image(Chart chart) =>
        $"<img alt=\"{Html.Escape(chart.Title)}\" src=\"data:image/svg+xml;base64,{Convert.ToBase64String(Encoding.UTF8.GetBytes(chart.ToSvg()))}\">";

    private static string Page(ReportLead lead, string summary, IEnumerable<Chart> charts) =>
        $$"""
            <!DOCTYPE html>
            <html lang="en">
            <meta charset="utf-8">
            <meta name="viewport" content="width=device-width, initial-scale=1">
            <meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
            <title>{{Html.Escape(lead.Title)}}</title>
            <style>
              body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
              table { border-collapse: collapse; margin-bottom: 2rem; }
              caption { text-align: left; font-size: 1.15rem; font-weight: 600; white-space: nowrap; }
              td, th { overflow-wrap: break-word; padding: 0.2rem 2rem 0.2rem 0; border-bottom: 1px solid #e8e8e8; }
              td:first-child { color: #555; }
              main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)); gap: 1.5rem; }
              img { width: 100%; }
            </style>
            <h1>{{Html.Escape(lead.Title)}}</h1>
            {{lead.Markup}}
            {{summary}}
            <main>
            {{string.Join('\n', charts.Select(Image))}}
            </main>
            </html>

            """;
}
