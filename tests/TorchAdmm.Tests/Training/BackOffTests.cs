using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>The loss here is a user's, and far steeper than the automatic rate allows for.</summary>
public sealed class BackOffTests : IDisposable
{
    private static readonly TrainingOptions Options = new()
    {
        Rounds = 300,
        Compressor = Compressor.TopK(0.5),
        BatchAgents = false,
    };

    private readonly Partition _shards = Toys.Shards(4);

    public void Dispose() => _shards.Dispose();

    [Fact]
    public void A_run_ends_as_if_it_had_been_given_the_lower_rate_and_says_so()
    {
        using var said = new StringWriter();
        using var run = Simulation.Train(Create, Steep, _shards, Options with { Logger = new Cli.Terminal(said, said) });
        using var told = Simulation.Train(Create, Steep, _shards, Options with { LearningRate = run.Options.LearningRate });

        Assert.InRange(run.BackOffs, 2, 5);
        Assert.Equal(told.Model.Weights(), run.Model.Weights());
        Assert.InRange(run.Final.TrainLoss, 0, 0.2 * run.History[0].TrainLoss);
        Assert.Contains($"It begins again at {run.Options.LearningRate}.", said.ToString(), StringComparison.Ordinal);
        Assert.Throws<DivergenceException>(() => Simulation.Train(Create, Steep, _shards, Options with { LearningRate = 0.3 }));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    [Trait("Speed", "Slow")]
    public void Separate_agents_all_begin_again(bool tolerant)
    {
        var results = InProcessPeers.Run(4, peers =>
        {
            using var run = DistributedTraining.Train(
                peers,
                Create,
                Steep,
                _shards[peers.Rank],
                Options with
                {
                    FaultTolerance = tolerant ? new() : null,
                }
            );
            return (run.BackOffs, Covered: run.AgentsCovered.Count, run.Final.TrainLoss, Weights: run.Model.Weights());
        });

        Assert.All(results, result => Assert.Equal((results[0].BackOffs, 4), (result.BackOffs, result.Covered)));
        Assert.All(results, result => Assert.Equal(results[0].Weights, result.Weights));
        Assert.InRange(results[0].BackOffs, 2, 5);
        Assert.InRange(results[0].TrainLoss, 0, 6);
    }

    [Theory]
    [InlineData(100, 1)]
    [InlineData(3, 0)]
    public void Separate_agents_begin_again_after_a_surge_that_has_passed_by_the_end(double surge, int backOffs)
    {
        int[] results = InProcessPeers.Run(4, peers =>
        {
            int calls = 0;
            Tensor Surging(Model model, Batch batch) => Losses.CrossEntropy(model, batch) + (++calls is > 20 and < 40 ? surge : 0);
            using var run = DistributedTraining.Train(peers, Create, Surging, _shards[peers.Rank], Options with { Rounds = 80 });
            return run.BackOffs;
        });

        Assert.All(results, result => Assert.Equal(backOffs, result));
    }

    [Theory]
    [InlineData(1)]
    [InlineData(80)]
    public void A_simulation_begins_again_after_a_surge_however_often_it_is_measured(int every)
    {
        int steps = 0;

        // Measurements run the model for evaluation, so only the batches that train are counted and spoilt.
        Tensor Surging(Model model, Batch batch) =>
            Losses.CrossEntropy(model, batch) + (model.training && Interlocked.Increment(ref steps) is > 80 and < 160 ? 100 : 0);
        using var run = Simulation.Train(Create, Surging, _shards, Options with { Rounds = 80, MeasureEvery = every });

        Assert.Equal(1, run.BackOffs);
    }

    [Fact]
    public void A_short_run_whose_loss_swings_while_the_messages_catch_up_does_not_begin_again()
    {
        var options = new TrainingOptions
        {
            Algorithm = Algorithm.Cpp,
            Rounds = 40,
            MeasureEvery = 1,
        };

        using var run = Simulation.Train(() => Fingerprint.Network(), Losses.CrossEntropy, _shards, options);

        Assert.Equal(0, run.BackOffs);
        Assert.True(run.Final.TrainLoss > 2 * run.History.Min(measured => measured.TrainLoss));
    }

    [Fact]
    public void An_agent_whose_error_has_the_words_of_a_back_off_ends_the_run()
    {
        var failure = Assert.Throws<IOException>(() => InProcessPeers.Run(2, peers =>
            {
                Tensor Failing(Model model, Batch batch) =>
                    peers.Rank == 1 && model.training
                        ? throw new IOException(Farewell.BeginsAgain.Text)
                        : Losses.CrossEntropy(model, batch);
                var thrown = Record.Exception(() => DistributedTraining.Train(peers, Create, Failing, _shards[peers.Rank], Options));
                if (peers.Rank == 0)
                    throw new IOException(thrown?.Message);
            }));

        Assert.StartsWith("Agent 1 failed", failure.Message, StringComparison.Ordinal);
    }

    [Fact]
    [Trait("Speed", "Slow")]
    public void An_agent_that_comes_afterwards_joins_at_the_lower_rate()
    {
        using var underWay = new ManualResetEventSlim();
        int calls = 0;
        Tensor Paced(Model model, Batch batch)
        {
            if (Interlocked.Increment(ref calls) > 2000)
                underWay.Set();
            Thread.Sleep(underWay.IsSet ? 3 : 0);
            return Steep(model, batch);
        }

        var results = InProcessPeers.Run(4, peers =>
        {
            if (peers.Rank == 3)
                underWay.Wait();
            var options = Options with
            {
                Rounds = 2000,
                FaultTolerance = new() { MinAgents = 3, Silence = TimeSpan.FromSeconds(1) },
            };
            using var run = DistributedTraining.Train(peers, Create, Paced, _shards[peers.Rank], options);
            return (run.BackOffs, run.Options.LearningRate, run.AgentsCovered.Count);
        });

        Assert.InRange(results[0].BackOffs, 2, 5);
        Assert.All(results, result => Assert.Equal(results[0] with { Count = 4 }, result));
    }

    [Fact]
    public void A_row_that_spoils_the_gradient_is_an_error_after_one_more_try()
    {
        int starts = 0;
        _shards[2].Features[50].fill_(float.NaN);

        var failure = Assert.Throws<DivergenceException>(() =>
            Simulation.Train(
                Create,
                Losses.CrossEntropy,
                _shards,
                Options with
                {
                    BatchSize = 2,
                    Progress = progress => starts += progress.Round == 0 ? 1 : 0,
                }
            )
        );

        Assert.Equal((2, 2), (failure.Agent, starts));
    }

    [Fact]
    public void An_outlier_that_only_the_last_measurement_reads_is_no_divergence()
    {
        using var scope = torch.NewDisposeScope();
        var labels = torch.ones(3000);
        labels[1].fill_(1e6);
        using var shard = new Dataset(torch.zeros(3000, 1), labels);

        using var run = Simulation.Train(() => Sequential(Tanh(), Linear(1, 1)), Losses.Huber(), [shard], new() { Rounds = 200 });

        Assert.Equal(double.NaN, run.History[0].GradientNorm);
        Assert.Equal(1e6 / 3000, run.Final.TrainLoss, 1.0);
        Assert.True(run.Final.GradientNorm >= 0);
        Assert.Equal(0, run.BackOffs);
    }

    private static Model Create() => Toys.Seeded(Linear(8, 3));

    private static Tensor Steep(Model model, Batch batch) => 100 * Losses.Squared(model, batch);
}
