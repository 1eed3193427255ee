using System.Runtime.InteropServices;
using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>Habits of a user's own loop, which must do what they do under plain TorchSharp.</summary>
public sealed class OwnLoopTests : IDisposable
{
    private readonly Partition _shards = Toys.Shards(2);
    private readonly TempFolder _folder = new();

    public static TheoryData<string> Kinds => ["descent", "inner", "local"];

    public static AdmmOptions Options(string kind, Func<Module, OptimizerHelper>? create = null)
    {
        create ??= model => torch.optim.AdamW(model.parameters(), 0.02);
        return new() { InnerOptimizer = kind == "inner" ? create : null, LocalOptimizer = kind == "local" ? create : null };
    }

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [TheoryBeyondWine("the rethrowing of a C++ exception, as from autograd's engine")]
    [InlineData("descent", "step")]
    [InlineData("local", "step")]
    [InlineData("descent", "finish")]
    [InlineData("descent", "mean")]
    [InlineData("descent", "zero")]
    public void A_graph_that_saved_what_we_overwrite_refuses_a_second_backward(string kind, string call) => InProcessPeers.Run(2, peers =>
        {
            using var scope = torch.NewDisposeScope();
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            var loss = Losses.CrossEntropy(model, _shards[peers.Rank].All);
            loss.backward(retain_graph: true);
            if (call == "zero")
                loss = (model.parameters().First() * model.parameters().First().grad!).sum();

            Action overwrite = call switch
            {
                "step" => () => optimizer.step(),
                "finish" => optimizer.Finish,
                "mean" => () => optimizer.UseMeanModel().Dispose(),
                _ => optimizer.zero_grad,
            };
            overwrite();

            Toys.Says<ExternalException>("modified by an inplace operation", () => loss.backward());
            optimizer.Finish();
        });

    [Theory]
    [MemberData(nameof(Kinds))]
    public void A_gradient_of_another_shape_is_refused_by_name(string kind) => InProcessPeers.Run(1, peers =>
        {
            using var scope = torch.NewDisposeScope();
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            foreach (
                long[] shape in (long[][])
                    [
                        [1],
                        [8, 12],
                        [1000, 1000],
                    ]
            )
            {
                model.parameters().First().grad = torch.ones(shape);
                Toys.Says<InvalidOperationException>("gradient of 0.weight is not of its shape, [12,8]", () => optimizer.step());
                Toys.Says<InvalidOperationException>("0.weight", optimizer.zero_grad);
            }
        });

    [Theory]
    [InlineData("inner")]
    [InlineData("local")]
    public void A_gradient_that_two_parameters_share_is_refused(string kind) => InProcessPeers.Run(1, peers =>
        {
            using var scope = torch.NewDisposeScope();
            using var model = Sequential(Linear(3, 3, hasBias: false), Linear(3, 3, hasBias: false));
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            model.parameters().First().grad = model.parameters().Last().grad = torch.ones(3, 3);

            Toys.Says<InvalidOperationException>("1.weight shares its gradient", () => optimizer.step());
        });

    [Theory]
    [InlineData("inner")]
    [InlineData("local")]
    public void A_parameter_outside_the_model_trains_as_under_the_plain_optimizer(string kind)
    {
        double[] Train(PeerGroup? peers)
        {
            using var model = Toys.Mlp();
            using var temperature = Parameter(torch.ones(1));
            OptimizerHelper Create(Module _) => torch.optim.Adam([.. model.parameters(), temperature], 0.02);
            using var optimizer = peers is null
                ? Create(model)
                : new CompressedAdmm(model, peers, Options(kind, Create) with { Momentum = 0 });
            using var scaled = new Custom(x => model.call(x) * temperature);
            optimizer.Fit(scaled, _shards[0].Batches(8, 20));
            return [.. model.Weights(), .. temperature.Values()];
        }

        Assert.Equal(Train(null), InProcessPeers.Run(1, Train)[0]);
    }

    [Theory]
    [InlineData("descent", 8)]
    [InlineData("descent", 0)]
    [InlineData("local", 8)]
    public void Buffers_follow_the_steps_that_were_taken(string kind, int stepsOfOne)
    {
        var results = InProcessPeers.Run(2, peers =>
        {
            using var scope = torch.NewDisposeScope();
            var norm = BatchNorm1d(8);
            using var model = Sequential(norm, Toys.Mlp());
            using var unscaled = new Dataset(_shards[peers.Rank].Features * 5 + 300, _shards[peers.Rank].Labels);
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            optimizer.Fit(model, unscaled.Batches(32, peers.Rank == 0 ? stepsOfOne : 80));
            optimizer.Finish();
            return (Accuracy: model.Accuracy(unscaled), Batches: norm.num_batches_tracked!.ToInt64(), Mean: norm.running_mean!.Values());
        });

        Assert.All(results, result => Assert.InRange(result.Accuracy, 0.9, 1));
        Assert.Equal(80, results[0].Batches);
        Assert.Equal(results[0].Mean, results[1].Mean);
    }

    [Fact]
    public void Buffers_that_are_not_finite_on_some_agents_do_not_spoil_the_mean()
    {
        float[][] starts =
        [
            [float.NegativeInfinity, float.PositiveInfinity, float.NaN, float.MaxValue],
            [float.NegativeInfinity, 2, 3, float.MinValue],
        ];

        var buffers = InProcessPeers.Run(2, peers =>
        {
            using var model = Custom.Gated();
            var buffer = torch.zeros(4);
            model.register_buffer("range", buffer);
            using var optimizer = new CompressedAdmm(model, peers);
            buffer.Write(0, [.. starts[peers.Rank].Select(value => (double)value)]);
            optimizer.Finish();
            return buffer.Values();
        });

        Assert.All(buffers, values => Assert.Equal([double.NegativeInfinity, 2, 3, 0], values));
    }

    [Theory]
    [InlineData("inner")]
    [InlineData("local")]
    public void A_transposed_weight_is_saved_and_restored(string kind)
    {
        double[] Train(bool resume) => InProcessPeers.Run(2, peers =>
            {
                var layer = Linear(8, 3, hasBias: false);
                layer.weight = Parameter(torch.ones(8, 3).t());
                using var model = Sequential(layer);
                using var optimizer = new CompressedAdmm(model, peers, Options(kind));
                Assert.False(layer.weight.is_contiguous());
                string path = _folder[$"folder/{peers.Rank}"];
                if (resume)
                    optimizer.LoadCheckpoint(path);
                optimizer.Fit(model, _shards[peers.Rank].Batches(8, 12, start: optimizer.Round), afterStep: () =>
                {
                    if (optimizer.Round == 5)
                        optimizer.SaveCheckpoint(path);
                });
                optimizer.Finish();
                return model.Weights();
            })[0];

        Assert.Equal(Train(resume: false), Train(resume: true));
    }

    [Theory]
    [InlineData("inner")]
    [InlineData("local")]
    public void A_cyclic_scheduler_asks_for_what_it_needs_as_with_plain_adamw(string kind) => InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));

            Toys.Says<ArgumentException>("cycle_momentum: false", () => torch.optim.lr_scheduler.CyclicLR(optimizer, 0.001, 0.011, 5));
            var schedule = torch.optim.lr_scheduler.CyclicLR(optimizer, 0.001, 0.011, 5, cycle_momentum: false);
            optimizer.Fit(model, _shards[0].Batches(8, 5), schedule.step);

            Assert.Equal(0.011, ((AdamW.ParamGroup)optimizer.ParamGroups.Single()).Options.LearningRate!.Value, 1e-12);
        });

    [Fact]
    public void Agents_that_share_a_model_are_refused_but_may_share_frozen_layers_or_take_turns()
    {
        using var shared = Toys.Mlp();
        void Join(int agents, Func<Model> model) => InProcessPeers.Run(agents, peers => new CompressedAdmm(model(), peers).Finish());

        Toys.Says<ArgumentException>("the same parameters", () => Join(2, () => shared));
        Join(1, () => shared);
        foreach (var parameter in shared.parameters())
            parameter.requires_grad = false;
        Join(2, () => Sequential(shared, Linear(3, 3)));
    }

    [Theory]
    [MemberData(nameof(Kinds))]
    public void Personal_tensors_train_but_stay_whatever_their_shape(string kind)
    {
        var results = InProcessPeers.Run(2, peers =>
        {
            using var scope = torch.NewDisposeScope();
            var (norm, head) = (BatchNorm1d(8), Toys.Seeded(Linear(3, 3 + peers.Rank)));
            norm.running_mean!.fill_(peers.Rank);
            using var body = Toys.Mlp();
            using var model = Sequential(("norm", norm), ("body", body), ("head", head));
            using var renamed = new Dataset(_shards[peers.Rank].Features + 9 * peers.Rank, (_shards[peers.Rank].Labels + peers.Rank) % 3);
            using var optimizer = new CompressedAdmm(
                model,
                peers,
                Options(kind) with
                {
                    IsPersonal = name => !name.StartsWith("body", StringComparison.Ordinal),
                }
            );
            Assert.Equal(peers.Rank, norm.running_mean.Values()[0]);

            optimizer.Fit(model, renamed.Batches(16, 200));
            optimizer.SaveCheckpoint(_folder[$"{peers.Rank}"]);
            double[] own = [.. head.Weights(), .. norm.running_mean.Values()];
            head.weight.detach().zero_();
            optimizer.LoadCheckpoint(_folder[$"{peers.Rank}"]);
            optimizer.Finish();

            Assert.Equal(own, (double[])[.. head.Weights(), .. norm.running_mean.Values()]);
            Assert.InRange(model.Accuracy(renamed), 0.9, 1);
            return body.Weights();
        });

        Assert.Equal(results[0], results[1]);
    }

    [Fact]
    public void A_test_for_personal_names_that_matches_nothing_is_refused() =>
        Toys.Says<ArgumentException>("names such as 0.bias, 2.weight", () => InProcessPeers.Run(1, peers =>
            {
                using var model = Toys.Mlp();
                using var optimizer = new CompressedAdmm(model, peers, new() { IsPersonal = name => name == "head" });
            }));

    [Fact]
    public void Seeded_dropout_repeats_across_threads_and_differs_by_agent_and_round()
    {
        string[] Masks() =>
            [
                .. InProcessPeers
                    .Run(4, peers =>
                    {
                        using var scope = torch.NewDisposeScope();
                        using var model = Toys.Mlp();
                        using var optimizer = new CompressedAdmm(model, peers);
                        List<string> masks = [];
                        optimizer.Fit(model, _shards[0].Batches(8, 10), afterStep: () =>
                        {
                            using (optimizer.SeedRandomness())
                                masks.Add(string.Concat(functional.dropout(torch.ones(64)).Values()));
                        });
                        optimizer.Finish();
                        return masks;
                    })
                    .SelectMany(masks => masks),
            ];

        Assert.Equal(Masks(), Masks());
        Assert.Distinct(Masks());
    }
}
