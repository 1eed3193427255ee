namespace TorchAdmm.Tests;

/// <summary>Options that are built apart, used together.</summary>
public sealed class CompositionTests : IDisposable
{
    private static readonly TrainingOptions Constant = new()
    {
        Schedule = Schedule.Constant,
        LearningRate = 0.05,
        Rounds = 60,
        MeasureEvery = 1000,
    };

    private readonly Partition _shards = Toys.Shards(4);

    public static TheoryData<Algorithm> Baselines => [.. Enum.GetValues<Algorithm>().Except([Algorithm.Catg, Algorithm.Atg])];

    public void Dispose() => _shards.Dispose();

    [Theory]
    [InlineData(Algorithm.Catg)]
    [InlineData(Algorithm.AllReduce)]
    [InlineData(Algorithm.Cpp)]
    [InlineData(Algorithm.Cgt)]
    public void An_inner_sgd_takes_the_steps_of_plain_descent_damped_ones_too(Algorithm algorithm)
    {
        var plain = Constant with
        {
            Algorithm = algorithm,
            Compressor = Compressor.None,
            Momentum = 0.9,
            Gamma = 0.1,
            Rho = 1,
            DampedDirections = 3,
        };
        double[] inner = Weights(plain with { LearningRate = null, InnerOptimizer = model => torch.optim.SGD(model.parameters(), 0.05) });

        Toys.Near(Weights(plain), inner, 1e-5);
        Assert.Contains(Weights(plain with { DampedDirections = 0 }).Zip(inner), pair => Math.Abs(pair.First - pair.Second) > 0.01);
    }

    // These two send the weights that they have stepped, so under another optimizer their messages are a step older.
    [Theory]
    [InlineData(Algorithm.Choco)]
    [InlineData(Algorithm.Beer)]
    public void Gossip_with_an_optimizer_learns_as_one_machine_does(Algorithm algorithm)
    {
        using var run = Train(
            new()
            {
                Algorithm = algorithm,
                Compressor = Compressor.TopK(0.3),
                Gamma = 0.3,
                LocalOptimizer = model => torch.optim.Adam(model.parameters(), 0.02),
                Rounds = 200,
            }
        );
        using var alone = Toys.Mlp();
        using var adam = torch.optim.Adam(alone.parameters(), 0.02);
        using var all = new Dataset(
            torch.cat([.. _shards.Select(shard => shard.Features)]),
            torch.cat([.. _shards.Select(shard => shard.Labels)])
        );
        adam.Fit(alone, all.Batches(128, rounds: 100));

        Assert.InRange(run.Final.TrainAccuracy!.Value, alone.Accuracy(all) - 0.02, 1);
        Assert.InRange(run.Final.ConsensusError, 0, 0.01);
    }

    [Theory]
    [InlineData("catg", "sign", 0, false)]
    [InlineData("catg", "quantize:4", 0, false)]
    [InlineData("catg", "rand:20%", 1e-4, false)]
    [InlineData("catg", "top:100%", 1e-4, false)]
    [InlineData("catg", "rand:20%", 0, true)]
    [InlineData("atg", "none", 0, false)]
    public void Link_state_in_16_bits_follows_the_exact_run(string algorithm, string compressor, double noise, bool sendValues)
    {
        var options = Constant with
        {
            Algorithm = Enum.Parse<Algorithm>(algorithm, ignoreCase: true),
            Compressor = Cli.Specs.ParseCompressor(compressor, ValuePrecision.Exact),
            Noise = noise > 0 ? new(noise * noise, SenderKnows: true) : null,
            SendValues = sendValues,
        };
        double[] exact = Weights(options),
            rounded = Weights(options with { HalfPrecisionLinks = true });

        Toys.Near(exact, rounded, 0.03);
        Assert.NotEqual(exact, rounded);
    }

    [Theory]
    [MemberData(nameof(Baselines))]
    public void Under_faults_a_baseline_takes_the_same_steps_later_and_pays_for_each_resending(Algorithm algorithm)
    {
        var options = Constant with
        {
            Algorithm = algorithm,
            LocalSteps = Rules.Of(algorithm).Has(Features.LocalSteps) ? 2 : null,
            Rounds = 400,
        };
        using var lossy = Train(
            options with
            {
                Faults = new()
                {
                    Drop = 0.2,
                    Jitter = 1,
                    Duplicate = 0.2,
                    Active = 0.9,
                },
            }
        );
        int steps = 400 - lossy.Result.RoundsWaited;
        using var flawless = Train(options with { Faults = new(), Rounds = steps });
        double Bytes(TrainingRun run) => run.Final.BytesPerAgent - run.History[0].BytesPerAgent;

        Assert.InRange(steps, 20, 250);
        Assert.Equal((400, 0), (lossy.Final.Round, flawless.Result.RoundsWaited));
        Assert.Equal(flawless.Model.Weights(), lossy.Model.Weights());
        Assert.InRange(Bytes(lossy) / Bytes(flawless), 1.1, 1.3);
    }

    [Theory]
    [InlineData(Algorithm.Choco, 1)]
    [InlineData(Algorithm.AllReduce, 6)]
    public void A_delay_is_paid_for_each_hop_of_a_step_and_a_run_resumes_in_the_middle_of_it(Algorithm algorithm, int hops)
    {
        using var folder = new TempFolder();
        int roundsAStep = 1 + 2 * hops;
        var options = Constant with
        {
            Algorithm = algorithm,
            Faults = new() { Delay = 2 },
            Rounds = 10 * roundsAStep,
        };
        using var unbroken = Train(options);
        Train(
                options with
                {
                    Rounds = 4 * roundsAStep + 2,
                    Checkpoints = new(folder.Path) { Every = 1000 },
                }
            )
            .Dispose();
        using var resumed = Train(options with { Checkpoints = new(folder.Path) { Resume = true } });

        Assert.Equal([20 * hops, 20 * hops], [unbroken.Result.RoundsWaited, resumed.Result.RoundsWaited]);
        Assert.Equal(unbroken.Model.Weights(), resumed.Model.Weights());
        Toys.Says<InvalidDataException>("waiting out faults", () => Train(
                options with
                {
                    Faults = null,
                    Checkpoints = new(folder.Path) { Resume = true },
                }
            ));
    }

    [Fact]
    public void The_tool_says_how_long_a_baseline_waited()
    {
        string flags = "--agents 2 --rounds 30 --model logistic --algorithm choco --delay 2";

        Assert.Equal(20, Tool.Run($"train --data {Repository.BreastCancer} {flags} --json")["rounds_waited"]);
        Assert.Contains(
            "in 20 of those rounds",
            Tool.Run($"train --data {Repository.BreastCancer} {flags}").Output,
            StringComparison.Ordinal
        );
    }

    private TrainingRun Train(TrainingOptions options) => Simulation.Train(() => Toys.Mlp(), Losses.CrossEntropy, _shards, options);

    private double[] Weights(TrainingOptions options)
    {
        using var run = Train(options);
        return run.Model.Weights();
    }
}
