using System.Text.Json;
using Microsoft.ML;
using TorchAdmm.Plotting;

namespace TorchAdmm.Tests;

/// <summary>The tool's scores, against ML.NET's evaluators on the predictions that it writes.</summary>
public sealed class ScoreTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly MLContext _context = new();

    public void Dispose() => _folder.Dispose();

    [Fact]
    public void A_regression_has_its_errors_in_the_labels_units_beside_the_means()
    {
        var (scores, rows) = TrainAndPredict((x, noise) => FormattableString.Invariant($"{5000 + 300 * x + 200 * noise}"));
        var expected = _context.Regression.Evaluate(
            _context.Data.LoadFromEnumerable(rows.Select(row => new Valued(Number(row[0]), Number(row[1]))))
        );

        Assert.Equal(expected.RootMeanSquaredError, Figure(scores, "rmse"), 0.01);
        Assert.Equal(expected.MeanAbsoluteError, Figure(scores, "mae"), 0.01);
        Assert.Equal(expected.RSquared, Figure(scores, "r2"), 1e-4);
        Assert.InRange(Figure(scores.GetProperty("baseline"), "r2"), -0.05, 0);
        Assert.Contains("Predicted against actual", File.ReadAllText(_folder["report.html"]), StringComparison.Ordinal);
    }

    [Fact]
    public void A_rare_class_shows_in_the_baseline_the_recall_and_the_area_under_the_curve()
    {
        var (scores, rows) = TrainAndPredict((x, noise) => x + noise > 2 ? "yes<b>" : "no");
        var labelled = rows.Select(row => new Classified(row[0] != "no", row[1] != "no", Number(row[3]))).ToList();
        var expected = _context.BinaryClassification.EvaluateNonCalibrated(
            _context.Data.LoadFromEnumerable(labelled.Select(row => row with { Score = row.Score - 0.5f }))
        );

        Assert.Equal(expected.Accuracy, Figure(scores, "accuracy"), 1e-9);
        Assert.Equal((expected.PositiveRecall + expected.NegativeRecall) / 2, Figure(scores, "balanced_accuracy"), 1e-9);
        Assert.Equal(expected.AreaUnderRocCurve, Figure(scores, "auc"), 1e-3);
        Assert.Equal(labelled.Average(row => row.Label ? 0 : 1), Figure(scores.GetProperty("baseline"), "accuracy"), 1e-9);
        Assert.Equal(expected.PositiveRecall, Figure(scores.GetProperty("classes")[1], "recall"), 1e-9);
        Assert.DoesNotContain("<b>", File.ReadAllText(_folder["report.html"]), StringComparison.Ordinal);
    }

    [Fact]
    public void A_class_of_two_rows_gets_a_test_row_and_so_a_recall_and_an_area()
    {
        for (int seed = 0; seed < 4; seed++)
        {
            var scores = Tool.Run($"train --data {Repository.Fixture("tables/rare-class.csv")} --seed {seed} --rounds 10 --json")
                .Json.GetProperty("scores");

            Assert.Equal([9, 1], scores.GetProperty("classes").EnumerateArray().Select(entry => Figure(entry, "rows")));
            Assert.InRange(Figure(scores, "auc"), 0, 1);
        }
    }

    [Fact]
    public void A_sites_score_alone_is_that_of_training_on_its_table_alone_and_both_are_on_its_own_test_rows()
    {
        string[] lines = File.ReadAllLines(Repository.HeartDisease);
        string Table(string name, Func<string, int, bool> keeps) =>
            _folder.Write(name, string.Join('\n', lines.Where((line, i) => i == 0 || keeps(line, i))));
        string ownTest = Table("own-test.csv", (line, i) => i % 3 == 0 && line[0] == 'B');
        const string Flags = "--missing drop --scaling none --model logistic --lr 0.00002 --momentum 0 --batch full --rounds 40 --json";

        var joint = Tool.Run(
            $"train --data {Table("train.csv", (_, i) => i % 3 > 0)} --test {Table("test.csv", (_, i) => i % 3 == 0)} --partition column:hospital --alone --out {_folder.Path} {Flags}"
        );
        var alone = Tool.Run(
            $"train --data {Table("own.csv", (line, i) => i % 3 > 0 && line[0] == 'B')} --test {ownTest} --ignore hospital --agents 1 {Flags}"
        );
        var shared = Tool.Run($"evaluate --model {_folder.Path} --data {ownTest} --json");

        var gain = joint.Json.GetProperty("gains")[1];
        Assert.Equal(("Budapest", shared["rows"]), (gain.GetProperty("site").GetString(), Figure(gain, "rows")));
        Assert.Equal(shared["auc"], Figure(gain.GetProperty("shared"), "auc"));
        Assert.Equal(Figure(alone.Json.GetProperty("scores"), "auc"), Figure(gain.GetProperty("alone"), "auc"), 1e-3);
        Assert.Contains(">Long Beach</td>", File.ReadAllText(_folder["report.html"]), StringComparison.Ordinal);
        Tool.Run($"train --data {ownTest} --missing drop --holdout 0 --alone").Failed(2, "--holdout above 0");
    }

    [Theory]
    [InlineData("values")]
    [InlineData("classes")]
    public void Sites_pool_their_scores_to_those_of_all_their_rows(string kind)
    {
        var recipe = new ModelRecipe(
            new("mlp", [4]),
            "squared",
            Float64: false,
            new([.. Enumerable.Repeat(new ColumnSchema("x"), 20)], new("y", kind == "classes" ? ["a", "b"] : null))
        );
        using var model = Toys.Seeded(recipe.Build());
        using var all = SyntheticData.MakeClassification(300, 20);
        using var shards = Partitioner.BySizes(10, 90, 200).Split(all, 3);

        var pooled = InProcessPeers.Run(3, peers =>
        {
            using var session = new Session(peers, new(Topology.Ring(3), new(TimeSpan.FromMinutes(1))), new());
            using var own = Toys.Seeded(recipe.Build());
            var problem = new Cli.Problem(
                new(recipe.Schema, new([shards[peers.Rank]]), null, new Dictionary<string, long>()),
                recipe,
                Losses.Squared,
                Topology.Ring(3)
            );
            Cli.ModelScores scores = null!;
            session.Handshake.Start("a test", others => scores = Cli.ModelScores.Of(problem, own, others, peers.Rank));
            return scores.Overall.Scores().Select(score => score.Value).ToArray();
        });

        Assert.All(pooled, scores => Toys.Near([.. Scorecard.Of(recipe, model, all).Scores().Select(score => score.Value)], scores, 1e-6));
    }

    [Fact]
    public void A_short_logarithmic_axis_has_round_ticks()
    {
        Toys.Near([6e6, 6.5e6, 7e6, 7.5e6, 8e6, 8.5e6], ConvergencePlot.RoundValues(5.9e6, 8.91e6), 1);
        Toys.Near([0.2, 0.3, 0.4, 0.5, 0.6, 0.7], ConvergencePlot.RoundValues(0.13, 0.79), 1e-12);
    }

    private static float Number(string cell) => (float)NumberText.Parse(cell, '.');

    private static double Figure(JsonElement scores, string key) => scores.GetProperty(key).GetDouble();

    private (JsonElement Scores, string[][] Predictions) TrainAndPredict(Func<double, double, string> label)
    {
        var random = RandomStream.For(1, Purpose.Synthetic);
        string Table(string name) =>
            _folder.Write(
                name,
                "x,y\n"
                    + string.Concat(
                        Enumerable
                            .Range(0, 600)
                            .Select(_ => random.NextGaussian())
                            .Select(x => FormattableString.Invariant($"{x},{label(x, random.NextGaussian())}\n"))
                    )
            );
        var (train, test) = (Table("train.csv"), Table("test.csv"));
        var scores = Tool.Run($"train --data {train} --test {test} --agents 2 --rounds 200 --model mlp:4 --json --out {_folder.Path}")
            .Json.GetProperty("scores");

        Assert.Equal(
            scores.GetRawText().Replace("\"test\"", "\"given\"", StringComparison.Ordinal),
            Tool.Run($"evaluate --model {_folder.Path} --data {test} --json").Json.GetRawText()
        );
        return (
            scores,
            [
                .. Tool.Run($"predict --model {_folder.Path} --data {test} --keep y")
                    .Output.TrimEnd()
                    .Split('\n')[1..]
                    .Select(line => line.Split(',')),
            ]
        );
    }

    private sealed record Valued(float Label, float Score);

    private sealed record Classified(bool Label, bool PredictedLabel, float Score);
}
