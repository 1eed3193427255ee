using static TorchSharp.torch.optim;

namespace TorchAdmm.Tests;

public sealed class OptimizerTests : IDisposable
{
    private readonly Partition _shards = Toys.Shards(3, type: ScalarType.Float64);

    public void Dispose() => _shards.Dispose();

    [Fact]
    public void One_agent_is_plain_sgd_with_momentum_weight_decay_and_groups()
    {
        using var plain = Toys.Mlp(ScalarType.Float64);

        // Averaging with momentum μ is SGD's running sum, scaled by 1 − μ.
        using var first = SGD(plain.parameters().Take(2), 0.2 * 0.5, momentum: 0.5);
        using var rest = SGD(plain.parameters().Skip(2), 0.3 * 0.1, momentum: 0.9, weight_decay: 0.01);
        first.Fit(plain, _shards[0].Batches(16, 30), () =>
        {
            rest.step();
            rest.zero_grad();
        });

        Toys.Near(plain.Weights(), InProcessPeers.Run(1, peers =>
            {
                using var model = Toys.Mlp(ScalarType.Float64);
                ParameterGroup group = new(model.parameters().Take(2))
                {
                    LearningRate = 0.2,
                    Momentum = 0.5,
                    WeightDecay = 0,
                };
                using var optimizer = new CompressedAdmm(
                    model,
                    peers,
                    new()
                    {
                        LearningRate = 0.3,
                        Momentum = 0.9,
                        WeightDecay = 0.01,
                    },
                    [group]
                );
                optimizer.Fit(model, _shards[0].Batches(16, 30));
                return model.Weights();
            })[0], 1e-12);
    }

    [Fact]
    public void One_agent_driving_adamw_under_a_scheduler_is_plain_adamw()
    {
        double[] Train(Func<Model, Optimizer> create)
        {
            using var model = Toys.Mlp(ScalarType.Float64);
            using var optimizer = create(model);
            var scheduler = lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps: 31);
            optimizer.Fit(model, _shards[0].Batches(16, 30), scheduler.step);
            return model.Weights();
        }

        var options = new AdmmOptions { Momentum = 0, InnerOptimizer = model => AdamW(model.parameters(), weight_decay: 0.1) };
        Toys.Near(
            Train(model => AdamW(model.parameters(), weight_decay: 0.1)),
            InProcessPeers.Run(1, peers => Train(model => new CompressedAdmm(model, peers, options)))[0],
            1e-12
        );
    }

    [Theory]
    [InlineData("one-cycle")]
    [InlineData("sequential")]
    public void Schedulers_set_the_rate_that_a_step_uses(string kind)
    {
        double[] Moves(Func<Model, Optimizer> create)
        {
            using var scope = torch.NewDisposeScope();
            using var model = torch.nn.Linear(1, 1, hasBias: false, dtype: ScalarType.Float64);
            torch.nn.init.zeros_(model.weight);
            using var optimizer = create(model);
            var scheduler =
                kind == "one-cycle"
                    ? lr_scheduler.OneCycleLR(optimizer, 0.5, total_steps: 21, cycle_momentum: false)
                    : lr_scheduler.SequentialLR(
                        optimizer,
                        [lr_scheduler.LinearLR(optimizer, 0.1), lr_scheduler.CosineAnnealingLR(optimizer, 15)],
                        [5]
                    );
            return
            [
                .. Enumerable
                    .Range(0, 20)
                    .Select(_ =>
                    {
                        model.weight.grad = torch.ones_like(model.weight);
                        optimizer.step();
                        scheduler.step();
                        return model.Weights()[0];
                    }),
            ];
        }

        var ours = InProcessPeers.Run(1, peers =>
            Moves(model => new CompressedAdmm(model, peers, new() { LearningRate = 0.1, Momentum = 0 }))
        );
        Toys.Near(Moves(model => SGD(model.parameters(), 0.1)), ours[0], 1e-12);
    }

    [Fact]
    public void One_cycle_cycles_the_momentum() => InProcessPeers.Run(3, peers =>
        {
            using var model = Toys.Mlp(ScalarType.Float64);
            using var optimizer = new CompressedAdmm(model, peers);
            var scheduler = lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps: 301);
            List<double> momenta = [];
            optimizer.Fit(model, _shards[peers.Rank].Batches(16, 300), () =>
            {
                scheduler.step();
                momenta.Add(optimizer.Momentum);
            });
            optimizer.Finish();

            Toys.Near([0.85, 0.95], [momenta.Min(), momenta.Max()], 1e-3);
            Assert.InRange(model.Accuracy(_shards[0]), 0.9, 1);
        });

    [Fact]
    public void Accumulated_and_clipped_gradients_are_what_the_step_uses()
    {
        double[] Train(int pieces) => InProcessPeers.Run(3, peers =>
            {
                using var model = Toys.Mlp(ScalarType.Float64);
                using var optimizer = new CompressedAdmm(model, peers, new() { Compressor = Compressor.None, LearningRate = 0.1 });
                foreach (var (x, y) in _shards[peers.Rank].Batches(16, 20))
                {
                    using var scope = torch.NewDisposeScope();
                    model.zero_grad();
                    foreach (var (features, labels) in x.chunk(pieces).Zip(y.chunk(pieces)))
                        (torch.nn.functional.cross_entropy(model.call(features), labels) / pieces).backward();
                    torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01);
                    optimizer.step();
                }

                optimizer.Finish();
                return model.Weights();
            })[0];
        using var start = Toys.Mlp(ScalarType.Float64);

        Toys.Near(Train(1), Train(4), 1e-12);
        Assert.InRange(Math.Sqrt(Train(1).Zip(start.Weights(), (a, b) => (a - b) * (a - b)).Sum()), 1e-3, 20 * 0.1 * 0.01);
    }

    [Fact]
    public void All_reduce_is_descent_on_the_pooled_rows()
    {
        using var scope = torch.NewDisposeScope();
        using var pooled = new Dataset(
            torch.cat([.. _shards.Select(shard => shard.Features)]),
            torch.cat([.. _shards.Select(shard => shard.Labels)])
        );
        using var plain = Toys.Mlp(ScalarType.Float64);
        using var sgd = SGD(plain.parameters(), 0.1);
        sgd.Fit(plain, pooled.Batches(1000, 25));

        using var run = Simulation.Train(
            () => Toys.Mlp(ScalarType.Float64),
            Losses.CrossEntropy,
            _shards,
            new()
            {
                Algorithm = Algorithm.AllReduce,
                LearningRate = 0.1,
                Momentum = 0,
                Schedule = Schedule.Constant,
                BatchSize = 1000,
                Rounds = 25,
            }
        );

        Toys.Near(plain.Weights(), run.Model.Weights(), 1e-12);
    }

    [Theory]
    [InlineData(Algorithm.Catg)]
    [InlineData(Algorithm.AllReduce)]
    [InlineData(Algorithm.Cgt)]
    public void Agents_with_different_weights_and_step_counts_finish_with_one_model(Algorithm algorithm)
    {
        var results = InProcessPeers.Run(3, peers =>
        {
            using var model = Toys.Seeded(Toys.Mlp(ScalarType.Float64), seed: 1 + (ulong)peers.Rank);
            using var optimizer = new CompressedAdmm(model, peers, new() { Algorithm = algorithm, LearningRate = 0.01 });
            double[] start = model.Weights();
            optimizer.Fit(model, _shards[peers.Rank].Batches(16, new[] { 1, 40, 0 }[peers.Rank]));
            optimizer.Finish();
            return (Start: start, End: model.Weights(), optimizer.Round);
        });
        using var first = Toys.Mlp(ScalarType.Float64);

        Assert.All(results, result => Assert.Equal(first.Weights(), result.Start));
        Assert.All(results, result => Assert.Equal(results[1].End, result.End));
        Assert.All(results, result => Assert.Equal(40, result.Round));
        Assert.NotEqual(first.Weights(), results[0].End);
    }

    [Fact]
    public void Two_optimizers_can_share_a_peer_group()
    {
        var results = InProcessPeers.Run(3, peers =>
        {
            using Model one = Toys.Mlp(ScalarType.Float64),
                other = Toys.Mlp(ScalarType.Float64);
            using CompressedAdmm first = new(one, peers),
                second = new(other, peers);
            first.Fit(one, _shards[peers.Rank].Batches(16, 20), () =>
                second.Fit(other, _shards[peers.Rank].Batches(16, first.Round, start: second.Round))
            );
            first.Finish();
            second.Finish();
            return (one.Weights(), other.Weights());
        });

        Assert.Equal(results[0].Item1, results[2].Item2);
    }

    [Fact]
    public void One_agents_exception_stops_all_and_is_the_one_reported() =>
        Toys.Says<FormatException>("mine", () => InProcessPeers.Run(3, peers =>
            {
                using var model = Toys.Mlp(ScalarType.Float64);
                using var optimizer = new CompressedAdmm(model, peers);
                optimizer.Fit(model, _shards[peers.Rank].Batches(16, int.MaxValue), () =>
                {
                    if (peers.Rank == 2 && optimizer.Round == 5)
                        throw new FormatException("mine");
                });
            }));

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    [Trait("Speed", "Slow")]
    public void Tensors_and_memory_stay_flat_over_ten_thousand_steps(bool insideScope) => InProcessPeers.Run(2, peers =>
        {
            using var outer = insideScope ? torch.NewDisposeScope() : null;
            using var model = Toys.Mlp(ScalarType.Float64);
            using var optimizer = new CompressedAdmm(model, peers);
            (long Tensors, long Bytes) After(int rounds)
            {
                foreach (var batch in _shards[peers.Rank].Batches(16, rounds))
                {
                    optimizer.zero_grad();
                    using var loss = Losses.CrossEntropy(model, batch);
                    loss.backward();
                    optimizer.step();
                }

                optimizer.Finish();
                GC.Collect(2, GCCollectionMode.Aggressive, blocking: true, compacting: true);
                GC.WaitForPendingFinalizers();
                return (DisposeScopeManager.Statistics.TensorStatistics.ThreadTotalLiveCount, Environment.WorkingSet);
            }

            var (before, after) = (After(3000), After(10_000));

            Assert.Equal(before.Tensors, after.Tensors);
            Assert.InRange(after.Bytes - before.Bytes, long.MinValue, 30_000_000);
        });
}
