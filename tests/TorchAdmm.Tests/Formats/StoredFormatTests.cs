using Microsoft.ML;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>
/// Files written by each released format version must keep opening, and give what they gave then. Never rewrite one of these
/// fixtures: a new version gets a new folder. Every setting is spelled out, so that the tests outlive changes of the defaults.
/// </summary>
public sealed class StoredFormatTests : IDisposable
{
    private static readonly string Version1 = Repository.Fixture("formats/v1");

    private static readonly TrainingOptions Options = new()
    {
        Compressor = Compressor.TopK(3, ValuePrecision.Bits4),
        LearningRate = 0.1,
        Momentum = 0.9,
        Gamma = 0.2,
        Rho = 0.5,
        Alpha = 0.9,
        DampedDirections = 2,
        BatchSize = 4,
        Rounds = 12,
        Schedule = Schedule.Cosine,
    };

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Fact]
    public void A_runs_checkpoint_resumes()
    {
        const string Name = "round-00000005.all.checkpoint";
        File.Copy(Path.Combine(Version1, Name), _folder[Name]);

        Toys.Near(Expected("run"), Simulate(new(_folder.Path) { Resume = true }), 1e-9);
    }

    [Fact]
    public void An_agents_checkpoint_and_state_dictionary_resume()
    {
        Toys.Near(Expected("agents"), Loop((optimizer, _, name) => optimizer.LoadCheckpoint(name + ".checkpoint")), 1e-9);
        Toys.Near(
            Expected("agents"),
            Loop(
                (optimizer, model, name) =>
                {
                    model.load(name + ".weights");
                    optimizer.load_state_dict(name + ".state");
                }
            ),
            1e-9
        );
    }

    [Theory]
    [InlineData("mlp")]
    [InlineData("cnn")]
    [InlineData("linear")]
    public void A_model_folder_predicts(string model) =>
        SameToRounding(File.ReadAllText(Path.Combine(Version1, model, "expected.csv")), Predict(model));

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

        Toys.Says<InvalidDataException>("format version 99", () => Simulate(new(_folder.Path) { Resume = true }));
        Toys.Says<InvalidDataException>("format version 99", () => StoredModel.Load(_folder.Path));
    }

    private static double[] Expected(string name) =>
        [.. File.ReadLines(Path.Combine(Version1, name + ".expected")).Select(line => NumberText.Parse(line, '.'))];

    private static string Predict(string model) =>
        Tool.Run($"predict --model {Path.Combine(Version1, model)} --data {Path.Combine(Version1, "table.csv")}").Succeeded().Output;

    private static void SameToRounding(string expected, string actual)
    {
        static string[] Cells(string text) => text.Split(',', ' ', '\n');
        static double[] Numbers(string text) => [.. Cells(text).Where(NumberText.IsNumber).Select(cell => NumberText.Parse(cell, '.'))];
        Assert.Equal(Cells(expected).Where(cell => !NumberText.IsNumber(cell)), Cells(actual).Where(cell => !NumberText.IsNumber(cell)));
        Toys.Near(Numbers(expected), Numbers(actual), 1e-4);
    }

    private static Model Create() => Sequential(Linear(4, 3, dtype: ScalarType.Float64), BatchNorm1d(3, dtype: ScalarType.Float64));

    // Whole numbers, because a checkpoint holds a hash of the rows.
    private static Partition Shards()
    {
        using var scope = torch.NewDisposeScope();
        using var data = new Dataset((torch.arange(80).square() % 7).view(20, 4).@double(), torch.arange(20) % 3);
        return Partitioner.Contiguous.Split(data, 2);
    }

    private static double[] Simulate(CheckpointOptions checkpoints)
    {
        using var shards = Shards();
        using var run = Simulation.Train(Create, Losses.CrossEntropy, shards, Options with { Checkpoints = checkpoints });
        return run.Model.Weights();
    }

    private static double[] Loop(Action<CompressedAdmm, Model, string> restore)
    {
        using var shards = Shards();
        return InProcessPeers.Run(2, peers =>
        {
            using var model = Create();
            using var optimizer = new CompressedAdmm(
                model,
                peers,
                Options with
                {
                    LearningRate = null,
                    DampedDirections = 0,
                    InnerOptimizer = m => torch.optim.Adam(m.parameters(), 0.01),
                }
            );
            restore(optimizer, model, Path.Combine(Version1, $"agent-{peers.Rank}"));
            optimizer.Fit(model, shards[peers.Rank].Batches(4, 12, start: optimizer.Round));
            optimizer.Finish();
            return model.Weights();
        })[0];
    }
}
