using Microsoft.ML;
using static TorchAdmm.Tests.SavedTraining;

namespace TorchAdmm.Tests;

/// <summary>
/// Files written by each released format version must keep opening, and give what they gave then. Never rewrite one of these
/// fixtures: a new version gets a new folder.
/// </summary>
public sealed class StoredFormatTests : IDisposable
{
    private static readonly string Version1 = Repository.Fixture("formats/v1");

    /// <summary>The fixtures come from Linux. Another system's maths library rounds the local rule's floats differently.</summary>
    private static readonly double Rounding = OperatingSystem.IsLinux() ? 1e-9 : 1e-6;

    private readonly TempFolder _folder = new();

    public static IEnumerable<object[]> LaterVersions =>
        from version in new[] { "v2", "v3" }
        from name in new[] { "plain", "inner", "local", "open", "sparseloco" }
        select new object[] { $"{version}/{name}", name };

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData("v1", "plain")]
    [MemberData(nameof(LaterVersions))]
    public void A_runs_checkpoint_resumes(string fixtures, string settings)
    {
        string folder = Repository.Fixture("formats/" + fixtures);
        File.Copy(Path.Combine(folder, RunFile), _folder[RunFile]);

        Toys.Near(Expected(folder, "run"), Simulate(Named(settings), new(_folder.Path) { Resume = true }), Rounding);
    }

    [Theory]
    [InlineData("v1", "inner")]
    [MemberData(nameof(LaterVersions))]
    public void An_agents_checkpoint_and_state_dictionary_resume(string fixtures, string settings)
    {
        string folder = Repository.Fixture("formats/" + fixtures);

        double[] fromCheckpoint = Loop(Named(settings), folder, (optimizer, _, _, stem) => optimizer.LoadCheckpoint(stem + ".checkpoint")),
            fromState = Loop(Named(settings), folder, (optimizer, model, _, stem) =>
            {
                model.load(stem + ".weights");
                optimizer.load_state_dict(stem + ".state");
            });

        Toys.Near(Expected(folder, "agents"), fromCheckpoint, Rounding);
        Toys.Near(Expected(folder, "agents"), fromState, Rounding);
    }

    [Theory]
    [InlineData("mlp")]
    [InlineData("cnn")]
    [InlineData("linear")]
    public void A_model_folder_predicts(string model) =>
        SameToRounding(File.ReadAllText(Path.Combine(Version1, model, "expected.csv")), Predict(model));

    // That of version 2 has dates and gaps, and that of version 3 has missing codes.
    [Theory]
    [InlineData("v2")]
    [InlineData("v3")]
    public void A_later_model_folder_predicts(string version)
    {
        string folder = Repository.Fixture($"formats/{version}/model");
        SameToRounding(
            File.ReadAllText(Path.Combine(folder, "expected.csv")),
            Tool.Run($"predict --model {folder} --data {Path.Combine(folder, "table.csv")}").Succeeded().Output
        );
    }

    // Its table has dates, a non-breaking space and prices, all of which version 1 took for categories.
    [Fact]
    public void The_tools_run_of_version_1_resumes_with_the_rows_that_it_had_and_again_from_its_new_checkpoint()
    {
        string fixtures = Path.Combine(Version1, "tool"),
            table = Path.Combine(fixtures, "table.csv");
        Directory.CreateDirectory(_folder["checkpoints"]);
        File.Copy(Path.Combine(fixtures, "checkpoints", RunFile), _folder["checkpoints/" + RunFile]);

        for (int time = 0; time < 2; time++)
        {
            Tool.Run(
                    $"train --data {table} --model mlp:2 --agents 2 --rounds 12 --dtype float64 --holdout 0 --checkpoint-every 5 --resume --out {_folder.Path}"
                )
                .Succeeded();
            SameToRounding(
                File.ReadAllText(Path.Combine(fixtures, "expected.csv")),
                Tool.Run($"predict --model {_folder.Path} --data {table}").Output
            );
        }
    }

    [Theory]
    [InlineData("linear.zip")]
    [InlineData("mlp.zip")]
    [InlineData("custom.admm")]
    public void A_pipeline_predicts(string name)
    {
        var context = new MLContext();
        string path = Path.Combine(Version1, name);
        SameToRounding(File.ReadAllText(path + ".expected"), Pipelines.Predictions(context, Pipelines.Load(context, path)));
    }

    [Fact]
    public void A_later_version_is_refused_by_number()
    {
        new SealedFormat("TADMMRUN", 99, "checkpoint").Write(_folder["round-00000001.all.checkpoint"], _ => { });
        _folder.Write("model.json", """{ "format_version": 99 }""");

        Toys.Says<InvalidDataException>("format version 99", () => Simulate(Plain, new(_folder.Path) { Resume = true }));
        Toys.Says<InvalidDataException>("format version 99", () => StoredModel.Load(_folder.Path));
    }

    private static double[] Expected(string folder, string name) =>
        [.. File.ReadLines(Path.Combine(folder, name + ".expected")).Select(line => NumberText.Parse(line, '.'))];

    private static string Predict(string model) =>
        Tool.Run($"predict --model {Path.Combine(Version1, model)} --data {Path.Combine(Version1, "table.csv")}").Succeeded().Output;

    private static void SameToRounding(string expected, string actual)
    {
        static string[] Cells(string text) => text.Split(',', ' ', '\n');
        static double[] Numbers(string text) => [.. Cells(text).Where(NumberText.IsNumber).Select(cell => NumberText.Parse(cell, '.'))];
        Assert.Equal(Cells(expected).Where(cell => !NumberText.IsNumber(cell)), Cells(actual).Where(cell => !NumberText.IsNumber(cell)));
        Toys.Near(Numbers(expected), Numbers(actual), 1e-4);
    }
}
