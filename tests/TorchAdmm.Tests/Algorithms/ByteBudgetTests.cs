using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>What a wrapped optimizer sends, by default and when it is given more.</summary>
public sealed class ByteBudgetTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData(4, 160, 100)]
    [InlineData(2, 160, 100)]
    [InlineData(4, 160, 300)]
    [InlineData(4, 64, 200)]
    public void A_run_fills_a_hundredth_of_all_reduces_bytes_with_its_ending_and_no_more(int agents, int width, int steps)
    {
        using var shards = Toys.Shards(agents);

        double[] shares = InProcessPeers.Run(agents, peers =>
        {
            using var model = Network(width);
            using var adam = torch.optim.Adam(model.parameters(), 0.003);
            using var optimizer = CompressedAdmm.Wrap(adam, model, peers);
            optimizer.Fit(model, shards[peers.Rank].Batches(8, steps));
            optimizer.Finish();
            double ofAllReduce = 2.0 * sizeof(float) * model.Weights().Length * (agents - 1) / agents * steps;
            return optimizer.BytesSent / ofAllReduce;
        });

        Assert.InRange(100 * shares.Average(), 0.85, 1);
    }

    [Fact]
    public void A_run_that_is_held_to_its_bytes_resumes_to_the_same_bits()
    {
        using var shards = Toys.Shards(2);
        double[] Run(Action<CompressedAdmm, Model, int> start) => InProcessPeers.Run(2, peers =>
            {
                using var model = Network(width: 100);
                using var adam = torch.optim.Adam(model.parameters(), 0.003);
                using var optimizer = CompressedAdmm.Wrap(adam, model, peers);
                start(optimizer, model, peers.Rank);
                optimizer.Fit(model, shards[peers.Rank].Batches(8, 30, start: optimizer.Round));
                optimizer.Finish();
                Assert.NotNull(optimizer.Options.ByteLimit);
                return model.Weights();
            })[0];

        double[] unbroken = Run(
            (optimizer, model, rank) =>
            {
                optimizer.Fit(model, shards[rank].Batches(8, 13));
                optimizer.SaveCheckpoint(_folder[$"{rank}"]);
            }
        );

        Assert.Equal(unbroken, Run((optimizer, _, rank) => optimizer.LoadCheckpoint(_folder[$"{rank}"])));
    }

    [Fact]
    public void A_compressor_that_the_user_gives_is_not_thinned()
    {
        var layout = VectorLayout.Flat(100_000);
        var filledIn = new AdmmOptions { LocalOptimizer = model => torch.optim.SGD(model.parameters(), 0.1) }.Resolve(agents: 4, layout);

        Assert.NotNull(filledIn.Resolve(agents: 4, layout).ByteLimit);
        Assert.Null((filledIn with { Compressor = Compressor.TopK(0.2) }).Resolve(agents: 4, layout).ByteLimit);
    }

    // Levels that are rounded to the nearest make a message longer than what it stands for, which α must allow for.
    [Theory]
    [InlineData(0.2, ValuePrecision.Bits4)]
    [InlineData(1, ValuePrecision.Exact)]
    [Trait("Speed", "Slow")]
    public void Richer_messages_do_as_well_as_one_machine(double share, ValuePrecision values)
    {
        const int Agents = 8,
            Steps = 300;
        using var digits = new Digits();
        using var shards = Partitioner.ByLabel.Split(digits.Train, Agents);
        double Train(PeerGroup? peers)
        {
            using var model = Digits.Mlp();
            using var adam = torch.optim.Adam(model.parameters(), 0.01);
            var options = new AdmmOptions { Compressor = Compressor.TopK(share, values) };
            using var wrapper = peers is null ? null : CompressedAdmm.Wrap(adam, model, peers, options);
            var batches = peers is null ? digits.Train.Batches(32 * Agents, Steps) : shards[peers.Rank].Batches(32, Steps);
            var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, Steps);
            ((torch.optim.Optimizer?)wrapper ?? adam).Fit(model, batches, schedule.step);
            wrapper?.Finish();
            return model.Accuracy(digits.Test);
        }

        Assert.InRange(InProcessPeers.Run(Agents, Train)[0], Train(peers: null) - 0.02, 1);
    }

    private static TorchSharp.Modules.Sequential Network(int width) =>
        Toys.Seeded(Sequential(Linear(8, width), Tanh(), Linear(width, width), Tanh(), Linear(width, 3)));
}
