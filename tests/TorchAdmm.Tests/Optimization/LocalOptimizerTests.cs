using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public sealed class LocalOptimizerTests : IDisposable
{
    private static readonly AdmmOptions WithAdam = new() { LocalOptimizer = model => torch.optim.Adam(model.parameters(), 0.02) };

    private readonly Partition _shards = Toys.Shards(4);

    public void Dispose() => _shards.Dispose();

    [Theory]
    [InlineData(1)]
    [InlineData(4)]
    public void A_lone_agent_gets_the_bits_of_its_optimizer_with_groups_clipping_and_a_scheduler(int steps)
    {
        double[] Train(PeerGroup? peers)
        {
            using var model = Toys.Mlp();
            using var adamW = torch.optim.AdamW([
                new AdamW.ParamGroup(model.parameters().Take(1), lr: 0.03, weight_decay: 0.2),
                new(model.parameters().Skip(1), lr: 0.01),
            ]);
            var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adamW, 30);
            using var wrapped = peers is null ? null : CompressedAdmm.Wrap(adamW, model, peers, new() { LocalSteps = steps });
            OptimizerHelper optimizer = wrapped ?? (OptimizerHelper)adamW;
            foreach (var (x, y) in _shards[0].Batches(8, 30))
            {
                using var scope = torch.NewDisposeScope();
                optimizer.zero_grad();
                functional.cross_entropy(model.call(x), y).backward();
                utils.clip_grad_norm_(model.parameters(), 0.5);
                optimizer.step();
                schedule.step();
            }

            wrapped?.Finish();
            return model.Weights();
        }

        Assert.Equal(Train(null), InProcessPeers.Run(1, Train)[0]);
    }

    [Fact]
    public void A_parameter_that_is_swapped_for_another_is_refused_at_the_next_step() => InProcessPeers.Run(1, peers =>
        {
            using var shards = Toys.Shards(1);
            using var model = torch.nn.Linear(8, 3);
            using var optimizer = new CompressedAdmm(model, peers, new() { LocalOptimizer = m => torch.optim.Adam(m.parameters()) });
            optimizer.Fit(model, shards[0].Batches(8, rounds: 3));

            model.weight = torch.nn.Parameter(torch.ones(3, 8));

            Toys.Says<InvalidOperationException>("weight was replaced", () => optimizer.Fit(model, shards[0].Batches(8, rounds: 1)));
        });

    [Fact]
    public void A_wrapped_optimizer_outlives_the_wrapper() => InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var adam = torch.optim.Adam(model.parameters(), 0.02);
            CompressedAdmm.Wrap(adam, model, peers).Dispose();

            adam.Fit(model, _shards[0].Batches(16, 100));

            Assert.InRange(model.Accuracy(_shards[0]), 0.9, 1);
        });

    [Fact]
    public void All_reduce_gives_the_optimizer_the_mean_gradient()
    {
        using var shards = Toys.Shards(3, type: ScalarType.Float64);
        using var plain = Toys.Mlp(ScalarType.Float64);
        using var adam = WithAdam.LocalOptimizer!(plain);
        using var scope = torch.NewDisposeScope();
        using var all = new Dataset(torch.cat([.. shards.Select(s => s.Features)]), torch.cat([.. shards.Select(s => s.Labels)]));
        adam.Fit(plain, all.Batches(TrainingOptions.FullBatch, 20));

        var weights = InProcessPeers.Run(3, peers =>
        {
            using var model = Toys.Mlp(ScalarType.Float64);
            using var optimizer = new CompressedAdmm(model, peers, WithAdam with { Algorithm = Algorithm.AllReduce });
            optimizer.Fit(model, shards[peers.Rank].Batches(TrainingOptions.FullBatch, 20));
            return model.Weights();
        });

        Toys.Near(plain.Weights(), weights[2], 1e-10);
    }

    [Theory]
    [InlineData(ScalarType.BFloat16)]
    [InlineData(ScalarType.Float64)]
    public void Other_types_learn_and_agree(ScalarType type) => LearnsAndAgrees(WithAdam with { LocalSteps = 2 }, () =>
        {
            var layers = Toys.Mlp(type);
            return new Custom(x => layers.call(x.to(type)).@float(), layers);
        });

    [Fact]
    public void Sparse_gradients_learn_and_agree() =>
        LearnsAndAgrees(new() { LocalOptimizer = model => torch.optim.SGD(model.parameters(), 0.3) }, () =>
        {
            var (table, rest) = (Toys.Seeded(Embedding(2, 3, sparse: true)), Toys.Mlp());
            return new Custom(x => rest.call(x) + table.call(x.select(1, 0).gt(0).@long()), table, rest);
        });

    [Theory]
    [InlineData(Algorithm.Catg, 1)]
    [InlineData(Algorithm.Catg, 6)]
    [InlineData(Algorithm.DiLoCo, 6)]
    [InlineData(Algorithm.SparseLoCo, 6)]
    public void Loops_of_uneven_length_finish_and_can_go_on(Algorithm algorithm, int steps)
    {
        var results = InProcessPeers.Run(4, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, WithAdam with { Algorithm = algorithm, LocalSteps = steps });
            for (int part = 0; part < 2; part++)
            {
                optimizer.Fit(model, _shards[peers.Rank].Batches(16, 50 + 17 * peers.Rank));
                optimizer.Finish();
            }

            return (optimizer.Round, Weights: model.Weights(), Accuracy: model.Accuracy(_shards[0]));
        });

        Assert.All(results, result => Assert.Equal(202, result.Round));
        Assert.All(results, result => Assert.Equal(results[0].Weights, result.Weights));
        Assert.InRange(results[0].Accuracy, 0.9, 1);
    }

    [Fact]
    public void Between_exchanges_nothing_is_sent_or_copied_to_the_host() => InProcessPeers.Run(2, peers =>
        {
            using var layers = Toys.Mlp(ScalarType.BFloat16);
            using var model = new Custom(x => layers.call(x.to(ScalarType.BFloat16)), layers);
            using var optimizer = new CompressedAdmm(model, peers, WithAdam with { LocalSteps = 5 });
            optimizer.Fit(model, _shards[peers.Rank].Batches(8, 5));
            float[] HostCopy() => optimizer.Table.Segments[0].WeightsAs<float>().ToArray();
            var (sent, copy) = (optimizer.BytesSent, HostCopy());

            optimizer.Fit(model, _shards[peers.Rank].Batches(8, 4));
            Assert.Equal(sent, optimizer.BytesSent);
            Assert.Equal(copy, HostCopy());

            optimizer.Fit(model, _shards[peers.Rank].Batches(8, 1));
            Assert.NotEqual(sent, optimizer.BytesSent);
            Assert.NotEqual(copy, HostCopy());
            optimizer.Finish();
        });

    [Fact]
    public void A_gradient_that_is_not_finite_is_named_or_skipped_and_spoils_nothing()
    {
        double Train(bool skip) => InProcessPeers.Run(2, peers =>
            {
                using var model = Toys.Mlp();
                using var optimizer = new CompressedAdmm(model, peers, WithAdam with { SkipNonFiniteGradients = skip });
                foreach (var (x, y) in _shards[peers.Rank].Batches(16, 100))
                {
                    using var scope = torch.NewDisposeScope();
                    optimizer.zero_grad();
                    (
                        functional.cross_entropy(model.call(x), y) * (peers.Rank == 1 && optimizer.Round % 9 == 3 ? double.NaN : 1)
                    ).backward();
                    optimizer.step();
                }

                optimizer.Finish();
                return model.Accuracy(_shards[0]);
            })[0];

        Assert.Equal("0.weight", Assert.Throws<DivergenceException>(() => Train(skip: false)).Parameter);
        Assert.InRange(Train(skip: true), 0.9, 1);
    }

    [Fact]
    public void Maximising_the_negated_loss_gives_the_same_bits()
    {
        double[] Train(bool maximize) => InProcessPeers.Run(3, peers =>
            {
                using var model = Toys.Mlp();
                using var adam = torch.optim.Adam(model.parameters(), 0.02, maximize: maximize);
                using var optimizer = CompressedAdmm.Wrap(adam, model, peers);
                foreach (var (x, y) in _shards[peers.Rank].Batches(16, 20))
                {
                    using var scope = torch.NewDisposeScope();
                    optimizer.zero_grad();
                    (functional.cross_entropy(model.call(x), y) * (maximize ? -1 : 1)).backward();
                    optimizer.step();
                }

                optimizer.Finish();
                return model.Weights();
            })[0];

        Assert.Equal(Train(maximize: false), Train(maximize: true));
    }

    [Fact]
    public void Settings_that_would_have_no_effect_are_refused()
    {
        using var other = Toys.Mlp();
        static void Refused(string text, AdmmOptions options, bool grouped = false) =>
            Toys.Says<ArgumentException>(text, () => InProcessPeers.Run(1, peers =>
                {
                    using var model = Toys.Mlp();
                    using var optimizer = new CompressedAdmm(model, peers, options, grouped ? [new(model.parameters())] : []);
                }));

        Refused("Give them to the local optimizer", WithAdam with { LearningRate = 0.1 });
        Refused("Give them to the local optimizer", WithAdam with { WeightDecay = 0.1 });
        Refused("Give the local optimizer the groups", WithAdam, grouped: true);
        Refused("both a local and an inner", WithAdam with { InnerOptimizer = WithAdam.LocalOptimizer });
        Refused("With a local optimizer, catg keeps no copy", WithAdam with { SendValues = true });
        Refused("allreduce exchanges in every step", WithAdam with { Algorithm = Algorithm.AllReduce, LocalSteps = 2 });
        Refused("does not survive lost messages", WithAdam with { Algorithm = Algorithm.DiLoCo, FaultTolerance = new() });
        Refused("no outer momentum", WithAdam with { OuterMomentum = 0.5 });
        Refused("need a local optimizer", new() { LocalSteps = 2 });
        Refused("none of this model's parameters", new() { LocalOptimizer = _ => torch.optim.Adam(other.parameters()) });
    }

    [Fact]
    public void Agents_whose_optimizers_differ_say_so() =>
        Toys.Says<PeerException>("the local optimizer is", () => InProcessPeers.Run(2, peers =>
            {
                using var model = Toys.Mlp();
                using OptimizerHelper own = peers.Rank == 0 ? torch.optim.Adam(model.parameters()) : torch.optim.AdamW(model.parameters());
                using var optimizer = CompressedAdmm.Wrap(own, model, peers);
            }));

    private void LearnsAndAgrees(AdmmOptions options, Func<Model> create)
    {
        var results = InProcessPeers.Run(4, peers =>
        {
            using var model = create();
            using var optimizer = new CompressedAdmm(model, peers, options);
            optimizer.Fit(model, _shards[peers.Rank].Batches(16, 151));
            optimizer.Finish();
            return (Weights: model.Weights(), Accuracy: model.Accuracy(_shards[0]));
        });

        Assert.All(results, result => Assert.Equal(results[0].Weights, result.Weights));
        Assert.InRange(results[0].Accuracy, 0.9, 1);
    }
}
