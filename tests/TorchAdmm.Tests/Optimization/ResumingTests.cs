using static TorchSharp.torch.optim.lr_scheduler;

namespace TorchAdmm.Tests;

public sealed class ResumingTests : IDisposable
{
    private static readonly Dictionary<string, Func<torch.optim.Optimizer, LRScheduler>> Schedulers = new()
    {
        ["LambdaLR"] = o => LambdaLR(o, step => 1.0 / (1 + step)),
        ["MultiplicativeLR"] = o => MultiplicativeLR(o, _ => 0.93),
        ["StepLR"] = o => StepLR(o, 3, 0.7),
        ["MultiStepLR"] = o => MultiStepLR(o, [4, 12]),
        ["PolynomialLR"] = o => PolynomialLR(o, 30, 2),
        ["ExponentialLR"] = o => ExponentialLR(o, 0.9),
        ["ConstantLR"] = o => ConstantLR(o, total_iters: 12),
        ["LinearLR"] = o => LinearLR(o, total_iters: 15),
        ["SequentialLR"] = o => SequentialLR(o, [LinearLR(o), CosineAnnealingLR(o, 15)], [5]),
        ["ChainedLR"] = o => ChainedLR([ConstantLR(o, total_iters: 12), ExponentialLR(o, 0.9)]),
        ["CosineAnnealingLR"] = o => CosineAnnealingLR(o, 20),
        ["ReduceLROnPlateau"] = o => ReduceLROnPlateau(o, factor: 0.5, patience: 3, cooldown: 2),
        ["CyclicLR"] = o => CyclicLR(o, 0.001, 0.02, 6, cycle_momentum: false),
        ["OneCycleLR"] = o => OneCycleLR(o, 0.03, 21),
    };

    private readonly Partition _shards = Toys.Shards(2);
    private readonly TempFolder _folder = new();

    public static IEnumerable<object[]> Cases =>
        from name in Schedulers.Keys
        from kind in (string[])["descent", "local"]
        select new object[] { name, kind };

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [Fact]
    public void Every_scheduler_of_torchsharp_is_tested() =>
        Assert.Equal(typeof(impl).GetNestedTypes().Select(type => type.Name).Order(), Schedulers.Keys.Order());

    [Theory]
    [MemberData(nameof(Cases))]
    public void A_scheduler_that_is_listed_resumes_to_the_bit(string name, string kind)
    {
        double[] Train(bool resume) => Loop(OwnLoopTests.Options(kind), resume, Schedulers[name]);

        Assert.Equal(Train(resume: false), Train(resume: true));
    }

    [Fact]
    public void A_scheduler_that_was_saved_must_be_listed()
    {
        Loop(new(), resume: false, Schedulers["StepLR"]);

        Toys.Says<InvalidDataException>("Schedulers is none now but StepLR", () => Loop(new(), resume: true));
    }

    // Settings that were given when saving stand for another release's automatic ones.
    [Theory]
    [InlineData("descent", "top:7%")]
    [InlineData("inner", "quantize:4")]
    [InlineData("local", "rand:9")]
    [InlineData("local", "sign")]
    [InlineData("descent", "none")]
    public void Settings_that_are_left_open_come_from_an_agents_checkpoint(string kind, string compressor)
    {
        var open = OwnLoopTests.Options(kind);

        Assert.Equal(Loop(Unusual(open, compressor), resume: false), Loop(open, resume: true));
        Toys.Says<InvalidDataException>("gamma is 0.5 now", () => Loop(open with { Gamma = 0.5 }, resume: true));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Settings_that_are_left_open_come_from_a_runs_checkpoint(bool local)
    {
        var open = new TrainingOptions { Rounds = 20, LocalOptimizer = OwnLoopTests.Options(local ? "local" : "").LocalOptimizer };
        var saving = (TrainingOptions)Unusual(open, "top:7%") with { Checkpoints = new(_folder.Path) { Every = 9 } };
        using var unbroken = Simulation.Train(() => Toys.Mlp(), Losses.CrossEntropy, _shards, saving);
        File.Delete(_folder["round-00000020.all.checkpoint"]);

        using var resumed = Simulation.Train(
            () => Toys.Mlp(),
            Losses.CrossEntropy,
            _shards,
            open with
            {
                Checkpoints = new(_folder.Path) { Resume = true },
            }
        );

        Assert.Equal(unbroken.Model.Weights(), resumed.Model.Weights());
        Assert.Equal(unbroken.Options.Tunable(), resumed.Options.Tunable());
    }

    [Fact]
    public void Flags_that_are_left_out_come_from_the_checkpoint()
    {
        const string Flags = "--compressor top:3% --damping 3 --lr 0.2 --gamma 0.07 --checkpoint-every 9";
        var unbroken = Tool.Run($"train --data {Repository.Digits} --rounds 20 {Flags} --out {_folder.Path} --json");
        File.Delete(_folder["checkpoints/round-00000020.all.checkpoint"]);

        var resumed = Tool.Run($"train --data {Repository.Digits} --rounds 20 --resume --out {_folder.Path} --json");

        Assert.Equal(unbroken["train_loss"], resumed["train_loss"]);
    }

    private static AdmmOptions Unusual(AdmmOptions open, string compressor) =>
        open with
        {
            Compressor = Cli.Specs.ParseCompressor(compressor, ValuePrecision.Bits8),
            LearningRate = open.HasOptimizer ? null : 0.123,
            Momentum = open.LocalOptimizer is null ? 0.8 : null,
            Gamma = 0.0456,
            Rho = 0.789,
            Alpha = 0.85,
            DampedDirections = open.InnerOptimizer is null ? 3 : 0,
            LocalSteps = open.LocalOptimizer is null ? null : 4,
            OuterLearningRate = open.LocalOptimizer is null ? null : 1.1,
        };

    private double[] Loop(AdmmOptions options, bool resume, Func<torch.optim.Optimizer, LRScheduler>? schedule = null) =>
        InProcessPeers.Run(2, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, options);
            if (schedule is not null)
                optimizer.Schedulers.Add(schedule(optimizer));
            if (resume)
                optimizer.LoadCheckpoint(_folder[$"{peers.Rank}"]);
            optimizer.Fit(model, _shards[peers.Rank].Batches(8, 20, start: optimizer.Round), afterStep: () =>
            {
                if (optimizer.Schedulers is [impl.ReduceLROnPlateau plateau])
                    plateau.step(1.0);
                else
                    optimizer.Schedulers.SingleOrDefault()?.step();
                if (optimizer.Round == 9)
                    optimizer.SaveCheckpoint(_folder[$"{peers.Rank}"]);
            });
            optimizer.Finish();
            return model.Weights();
        })[0];
}
