using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>What holds of a weight on every site holds of the model that they end with.</summary>
public sealed class FinishTests : IDisposable
{
    private const int Agents = 3,
        Steps = 40,
        Width = 48;

    private readonly Partition _shards = Toys.Shards(Agents);
    private readonly Heard _heard = new();

    public static TheoryData<string> Kinds => ["adam", "adam 3", "descent", "diloco", "choco", "beer"];

    public void Dispose() => _shards.Dispose();

    [Theory]
    [MemberData(nameof(Kinds))]
    public void Clamped_weights_stay_within_bounds_of_their_own(string kind)
    {
        using var bounds = torch.linspace(0.05, 0.3, Width * Width).view(Width, Width);
        void Clamp(Sequential model) => Middle(model).detach().clamp_(-bounds, bounds);

        double[] middle = Train(kind, afterStep: Clamp);

        Assert.All(middle.Zip(bounds.Values()), pair => Assert.InRange(pair.First, -pair.Second, pair.Second));
    }

    [Theory]
    [MemberData(nameof(Kinds))]
    public void Weights_whose_gradients_are_masked_do_not_move(string kind)
    {
        using var start = Network();
        using var mask = Mask();

        double[] middle = Train(kind, beforeStep: model => Middle(model).grad!.mul_(mask));

        var moved = middle.Zip(Middle(start).Values(), (now, before) => now != before).Zip(mask.Values()).ToLookup(pair => pair.Second);
        Assert.DoesNotContain(moved[0], pair => pair.First);
        Assert.Contains(moved[1], pair => pair.First);
    }

    [Theory]
    [MemberData(nameof(Kinds))]
    public void Pruned_weights_do_not_come_back_after_uneven_loops(string kind)
    {
        using var mask = Mask();

        double[] middle = Train(kind, afterStep: model => Middle(model).detach().mul_(mask), stepsFewer: 7);

        Assert.Equal(mask.Values().Select(kept => kept == 1), middle.Select(weight => weight != 0));
    }

    [Theory]
    [MemberData(nameof(Kinds))]
    public void Rows_of_an_embedding_that_nobody_looked_up_do_not_move(string kind)
    {
        const int Rows = 100,
            Columns = 12;
        static Sequential Lookup() => Toys.Seeded(Sequential(Embedding(Rows, Columns), Linear(Columns, 3)));
        using var start = Lookup();

        double[] table = InProcessPeers.Run(Agents, peers =>
        {
            using var model = Lookup();
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            using var words = new Dataset(torch.arange(10) * 2 + 20 * peers.Rank, torch.arange(10) % 3);
            optimizer.Fit(model, words.Batches(4, Steps));
            optimizer.Finish();
            return model.Weights()[..(Rows * Columns)];
        })[0];

        var rows = table.Chunk(Columns).Zip(start.Weights().Chunk(Columns), (now, before) => now.SequenceEqual(before));
        Assert.Equal(Enumerable.Range(0, Rows).Select(row => row % 2 == 1 || row >= 20 * Agents), rows);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_site_whose_weights_are_not_finite_is_named_and_left_out(bool finishes)
    {
        var results = InProcessPeers.Run(Agents, peers =>
        {
            using var model = Network();
            using var optimizer = new CompressedAdmm(model, peers, Options("adam"));
            optimizer.Fit(model, _shards[peers.Rank].Batches(8, 10));
            if (peers.Rank == 1)
                Middle(model).Write(5, [double.NaN]);
            double[] own = model.Weights();
            using var mean = finishes ? null : optimizer.UseMeanModel();
            if (finishes)
                optimizer.Finish();
            return (Own: own, Mean: model.Weights());
        });

        double[] ofTheHealthy = [.. results[0].Own.Zip(results[2].Own, (first, last) => (first + last) / 2)];
        Assert.All(results, result => Toys.Near(ofTheHealthy, result.Mean, 1e-6));
        Assert.Equal(Agents, _heard.CountOf("weights of agent 1 are NaN or infinite"));
    }

    [Fact]
    public void No_finite_weights_at_all_are_an_error() =>
        Toys.Says<DivergenceException>("weights of every agent are NaN or infinite", () => InProcessPeers.Run(2, peers =>
            {
                using var model = Network();
                using var optimizer = new CompressedAdmm(model, peers);
                Middle(model).Write(0, [double.PositiveInfinity]);
                optimizer.Finish();
            }));

    [Fact]
    [Trait("Speed", "Slow")]
    public void A_joiner_is_not_welcomed_with_weights_that_are_not_finite()
    {
        using var isSpoilt = new ManualResetEventSlim();
        var options = new AdmmOptions
        {
            FaultTolerance = new() { MinAgents = 1 },
            Logger = _heard,
        };

        var weights = InProcessPeers.Run(2, peers =>
        {
            using var model = Network();
            if (peers.Rank == 1)
                isSpoilt.Wait();
            using var optimizer = new CompressedAdmm(model, peers, options);
            if (peers.Rank == 1)
                return model.Weights();

            Middle(model).Write(0, [double.NaN]);
            isSpoilt.Set();
            for (int wait = 0; wait < 100 && _heard.CountOf("does not give its weights to agent 1") == 0; wait++)
                optimizer.Agent.Session.Waiter.Wait(TimeSpan.FromMilliseconds(100));
            return [];
        });

        Assert.Equal(1, _heard.CountOf("does not give its weights to agent 1"));
        Assert.All(weights[1], weight => Assert.True(double.IsFinite(weight)));
    }

    [Fact]
    public void A_frozen_copy_that_follows_the_trained_part_is_averaged_too()
    {
        var results = InProcessPeers.Run(Agents, peers =>
        {
            Sequential online = Network(),
                target = Network(),
                constant = Network();
            foreach (var parameter in target.parameters().Concat(constant.parameters()))
                parameter.requires_grad = false;
            using var model = new Custom(online.call, online, target, constant);
            using var optimizer = new CompressedAdmm(model, peers, Options("adam"));
            optimizer.Fit(model, _shards[peers.Rank].Batches(8, Steps), afterStep: () =>
            {
                foreach (var (follower, leader) in target.parameters().Zip(online.parameters()))
                    follower.detach().mul_(0.9).add_(leader.detach(), alpha: 0.1);
            });
            double[] own = target.Weights();
            optimizer.UseMeanModel().Dispose();
            Assert.Equal(own, target.Weights());
            optimizer.Finish();
            return (Own: own, Mean: target.Weights(), All: model.Weights());
        });

        Toys.Near([.. results[0].Own.Select((_, i) => results.Average(result => result.Own[i]))], results[0].Mean, 1e-6);
        Assert.All(results, result => Assert.Equal(results[0].All, result.All));
    }

    private static Sequential Network() =>
        Toys.Seeded(Sequential(Linear(8, Width), Tanh(), Linear(Width, Width), Tanh(), Linear(Width, 3)));

    private static Parameter Middle(Sequential model) => model.parameters().ElementAt(2);

    /// <summary>Zeros at random, and in one whole column.</summary>
    private static Tensor Mask()
    {
        var random = new Random(1);
        float[] kept = [.. Enumerable.Range(0, Width * Width).Select(i => i % Width == 7 || random.Next(3) == 0 ? 0f : 1f)];
        return torch.tensor(kept, [Width, Width]);
    }

    private AdmmOptions Options(string kind) =>
        new()
        {
            Algorithm = Enum.TryParse(kind, ignoreCase: true, out Algorithm named) ? named : Algorithm.Catg,
            LocalOptimizer = kind is "descent" or "choco" or "beer" ? null : model => torch.optim.Adam(model.parameters(), 0.01),
            LocalSteps = kind switch
            {
                "adam 3" => 3,
                "diloco" => 7,
                _ => null,
            },
            Logger = _heard,
        };

    /// <summary>The middle matrix after the ending.</summary>
    private double[] Train(string kind, Action<Sequential>? beforeStep = null, Action<Sequential>? afterStep = null, int stepsFewer = 0) =>
        InProcessPeers.Run(Agents, peers =>
        {
            using var model = Network();
            using var optimizer = new CompressedAdmm(model, peers, Options(kind));
            foreach (var batch in _shards[peers.Rank].Batches(8, Steps - (peers.Rank == 1 ? stepsFewer : 0)))
            {
                using var scope = torch.NewDisposeScope();
                optimizer.zero_grad();
                Losses.CrossEntropy(model, batch).backward();
                beforeStep?.Invoke(model);
                optimizer.step();
                afterStep?.Invoke(model);
            }

            optimizer.Finish();
            return Middle(model).Values();
        })[0];
}
