using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>
/// The runs behind the fixtures of saved training. Every setting is spelled out, so that they outlive changes of the defaults.
/// </summary>
internal static class SavedTraining
{
    public const string RunFile = "round-00000005.all.checkpoint";

    public static TrainingOptions Plain { get; } =
        new()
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

    public static TrainingOptions Inner { get; } =
        Plain with
        {
            LearningRate = null,
            DampedDirections = 0,
            InnerOptimizer = model => torch.optim.Adam(model.parameters(), 0.01),
        };

    /// <summary>Round 5 falls between two exchanges.</summary>
    public static TrainingOptions Local { get; } =
        Plain with
        {
            LearningRate = null,
            Momentum = null,
            LocalOptimizer = model => torch.optim.AdamW(model.parameters(), 0.01, weight_decay: 0.1),
            LocalSteps = 3,
            OuterLearningRate = 1.2,
            IsPersonal = name => name.StartsWith('1'),
        };

    /// <summary>The exception: it leaves the rule's settings open, to be taken from the files, and has an optimizer with no formula.</summary>
    public static TrainingOptions Open { get; } =
        new()
        {
            LocalOptimizer = model => torch.optim.Adadelta(model.parameters()),
            BatchSize = 4,
            Rounds = 12,
            Schedule = Schedule.Cosine,
        };

    public static TrainingOptions Named(string name) =>
        name switch
        {
            "plain" => Plain,
            "inner" => Inner,
            "local" => Local,
            "open" => Open,
            _ => Local with { Algorithm = Algorithm.SparseLoCo, OuterMomentum = 0.9 },
        };

    public static double[] Simulate(TrainingOptions options, CheckpointOptions checkpoints)
    {
        using var shards = Shards();
        using var run = Simulation.Train(Create, Losses.CrossEntropy, shards, options with { Checkpoints = checkpoints });
        return run.Model.Weights();
    }

    /// <summary>Runs a user's loop, which starts by restoring or by making each agent's files of this stem.</summary>
    public static double[] Loop(TrainingOptions options, string folder, Action<CompressedAdmm, Model, Dataset, string> start)
    {
        using var shards = Shards();
        return InProcessPeers.Run(2, peers =>
        {
            using var model = Create();
            using var optimizer = new CompressedAdmm(model, peers, options);
            start(optimizer, model, shards[peers.Rank], Path.Combine(folder, $"agent-{peers.Rank}"));
            optimizer.Fit(model, shards[peers.Rank].Batches(4, 12, start: optimizer.Round));
            optimizer.Finish();
            return model.Weights();
        })[0];
    }

    /// <summary>Makes the fixtures of a new version: the files at round 5, and the weights with which the unbroken runs end.</summary>
    public static void Write(string name, string folder)
    {
        void Keep(string run, double[] weights) =>
            File.WriteAllLines(Path.Combine(folder, run + ".expected"), weights.Select(NumberText.Format));
        using var scratch = new TempFolder();
        Directory.CreateDirectory(folder);
        Keep("run", Simulate(Named(name), new(scratch.Path) { Every = 5 }));
        File.Copy(scratch[RunFile], Path.Combine(folder, RunFile), overwrite: true);
        Keep("agents", Loop(Named(name), folder, (optimizer, model, shard, stem) =>
            {
                optimizer.Fit(model, shard.Batches(4, 5));
                optimizer.SaveCheckpoint(stem + ".checkpoint");
                optimizer.save_state_dict(stem + ".state");
                model.save(stem + ".weights");
            }));
    }

    private static Model Create() => Sequential(Linear(4, 3, dtype: ScalarType.Float64), BatchNorm1d(3, dtype: ScalarType.Float64));

    // Whole numbers, because a checkpoint holds a hash of the rows.
    private static Partition Shards()
    {
        using var scope = torch.NewDisposeScope();
        using var data = new Dataset((torch.arange(80).square() % 7).view(20, 4).@double(), torch.arange(20) % 3);
        return Partitioner.Contiguous.Split(data, 2);
    }
}
