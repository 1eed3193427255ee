using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

/// <summary>The part of report.html that is about the table: what was learned from what, and how well.</summary>
internal static class TableReport
{
    private const int MaxClasses = 25;

    public static ReportLead Lead(Problem problem, ModelScores scores, Gains? gains, string command)
    {
        var schema = problem.Recipe.Schema;
        var data = problem.Data;
        (string Name, string Value)[] subject =
        [
            ("File", problem.Source),
            ("Label", $"{schema.Label.Name}: {(schema.Classes is { } classes ? $"{classes.Count} classes" : "a value")}"),
            (
                "Rows",
                $"{data.Shards.Sum(shard => (long)shard.Rows):N0} for training{(data.Test is null ? "" : $" and {data.Test.Rows:N0} for testing")}{(data.Shards.Count < problem.Topology.Agents ? " in this process" : "")}"
            ),
            ("Model", $"{problem.Recipe.Architecture} on {schema.Features.Count:N0} columns, under the {problem.Recipe.Loss} loss"),
            ("Command", command),
        ];
        string[] tables =
        [
            Html.Table(null, [], subject.Select(fact => new[] { fact.Name, fact.Value })),
            Html.Table("Scores", [], scores.Facts().Select(fact => new[] { fact.Name, fact.Value })),
            scores.Overall is ClassScorecard { Classes: <= MaxClasses } card ? Confusion(card, schema.Classes!) : "",
            gains?.ToHtml() ?? BySite(scores, data.Shards.Count > 1 ? data.SiteNames : null),
        ];
        return new(
            $"Predicting {schema.Label.Name}",
            string.Concat(tables),
            scores.Examples.Count > 0 ? Chart.Predictions(scores.Examples, schema.Label.Name) : null
        );
    }

    private static string Confusion(ClassScorecard card, IReadOnlyList<string> names) =>
        Html.Table(
            "Confusion matrix",
            ["Actual ↓, predicted →", .. names],
            names.Select((name, actual) => (object[])[name, .. names.Select((_, predicted) => (object)card.Count(actual, predicted))])
        );

    private static string BySite(ModelScores scores, IReadOnlyList<string>? names) =>
        Html.Table(
            $"The shared model on each agent's {scores.KindBySite} rows",
            ["Agent", "Rows", .. scores.Overall.Scores().Select(score => score.Name)],
            scores.BySite.Select(site =>
                (object[])
                    [
                        names?[site.Rank] ?? $"{site.Rank}",
                        $"{site.Card.Rows:N0}",
                        .. site.Card.Scores().Select(score => score.Text(score.Value)),
                    ]
            )
        );
}
