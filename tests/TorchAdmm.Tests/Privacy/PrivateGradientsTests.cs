using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>Privacy in a user's own loop.</summary>
public sealed class PrivateGradientsTests : IDisposable
{
    private const int Rows = 600;

    private readonly Partition _shards = Toys.Shards(2, Rows);
    private readonly TempFolder _folder = new();
    private readonly Model _model = Toys.Mlp();

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
        _model.Dispose();
    }

    [Fact]
    public void Agents_with_different_budgets_reach_one_good_model_by_a_wrapped_optimizer()
    {
        double[] budgets = [3, 8];

        var results = InProcessPeers.Run(2, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = CompressedAdmm.Wrap(torch.optim.Adam(model.parameters(), 0.02), model, peers);
            using var privacy = new PrivateGradients(model, Rows, batchSize: 60, steps: 100, new(budgets[peers.Rank]));
            while (privacy.StepsLeft > 0)
            {
                privacy.Backward(LossOf(model, peers.Rank));
                optimizer.step();
            }

            optimizer.Finish();
            return (Weights: model.Weights(), Accuracy: model.Accuracy(_shards[peers.Rank]), privacy.Spent);
        });

        Assert.Equal(results[0].Weights, results[1].Weights);
        Assert.All(results, result => Assert.InRange(result.Accuracy, 0.85, 1));
        Assert.All(results.Zip(budgets), site => Assert.InRange(site.First.Spent.Epsilon, 0.99 * site.Second, site.Second));
    }

    [Fact]
    public void An_empty_batch_gets_all_its_noise_over_the_average_size()
    {
        using var scope = torch.NewDisposeScope();
        var wide = Linear(100, 100);
        using var privacy = new PrivateGradients(wide, rows: 1000, batchSize: 2, steps: 40, new(1) { ClipNorm = 0.5 });

        // One batch in seven is empty, and the loss has no gradient.
        while (privacy.StepsLeft > 0)
        {
            privacy.Backward(rows => 0 * wide.call(torch.ones(rows.size(0), 100)).mean());
            Assert.InRange(wide.weight.grad!.std().ToDouble() / (privacy.Spent.NoiseMultiplier * 0.5 / 2), 0.95, 1.05);
        }
    }

    [Fact]
    public void No_seed_repeats_the_noise()
    {
        double[] Gradient()
        {
            torch.manual_seed(7);
            using var model = Toys.Mlp();
            using var privacy = new PrivateGradients(model, Rows, Rows, steps: 1, new(1));
            privacy.Backward(LossOf(model));
            return model.parameters().First().grad!.Values();
        }

        Assert.InRange(Gradient().Zip(Gradient()).Count(pair => pair.First == pair.Second), 0, 4);
    }

    [Fact]
    public void The_budget_cannot_be_overspent_even_by_another_instance()
    {
        using var privacy = Create(_model, steps: 3);
        Take(privacy, _model, 3);

        Toys.Says<InvalidOperationException>("All 3 steps", () => Take(privacy, _model, 1));
        Toys.Says<InvalidOperationException>("accept a higher ε", () => Create(_model, steps: 5));
        Assert.Equal(3, privacy.Spent.Steps);
    }

    [Fact]
    public void A_higher_budget_gets_only_what_is_left_of_it()
    {
        var options = new PrivacyOptions(2) { LedgerPath = _folder["site.ledger"] };
        using (var first = Create(_model, steps: 10, options))
            Take(first, _model, 10);
        using Model again = Toys.Mlp(),
            unrelated = Toys.Mlp();

        using var second = Create(again, steps: 10, options with { Epsilon = 3 });
        using var fresh = Create(unrelated, steps: 10, new(3));
        Take(second, again, 10);

        Assert.InRange(second.Spent.Epsilon, 2.97, 3);
        Assert.True(second.Spent.NoiseMultiplier > fresh.Spent.NoiseMultiplier);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void Steps_that_a_crash_lost_stay_spent(bool loadsFirst)
    {
        string checkpoint = _folder["agent.checkpoint"];
        InProcessPeers.Run(1, peers =>
        {
            using var optimizer = new CompressedAdmm(_model, peers);

            // A crash disposes nothing.
            var privacy = Create(_model, steps: 50);
            Take(privacy, _model, 10, optimizer);
            optimizer.SaveCheckpoint(checkpoint);
            Take(privacy, _model, 7, optimizer);
        });

        InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers);
            if (loadsFirst)
                optimizer.LoadCheckpoint(checkpoint);
            using var privacy = Create(model, steps: 50);
            if (!loadsFirst)
                optimizer.LoadCheckpoint(checkpoint);

            Assert.Equal((10, 33), (optimizer.Round, privacy.StepsLeft));
        });
    }

    [Fact]
    public void A_checkpoint_holds_the_budget_without_the_ledgers_file()
    {
        string checkpoint = _folder["agent.checkpoint"];
        InProcessPeers.Run(1, peers =>
        {
            using var optimizer = new CompressedAdmm(_model, peers);
            using var privacy = Create(_model, steps: 50);
            Take(privacy, _model, 10, optimizer);
            optimizer.SaveCheckpoint(checkpoint);
        });
        File.Delete(checkpoint + ".ledger");

        InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers);
            using var privacy = Create(model, steps: 50);
            optimizer.LoadCheckpoint(checkpoint);

            Assert.Equal(10, privacy.Spent.Steps);
        });
    }

    [Fact]
    public void A_ledger_of_version_1_opens()
    {
        File.Copy(Path.Combine(Repository.Root, "tests/TorchAdmm.Tests/Fixtures/formats/privacy-v1.ledger"), _folder["site.ledger"]);

        using var privacy = Create(_model, steps: 50, new(2) { LedgerPath = _folder["site.ledger"] });

        Assert.Equal(40, privacy.StepsLeft);
    }

    [Fact]
    public void A_damaged_ledger_is_refused_and_not_taken_as_empty()
    {
        var options = new PrivacyOptions(2) { LedgerPath = _folder["site.ledger"] };
        using (var first = Create(_model, steps: 50, options))
            Take(first, _model, 10);
        File.WriteAllBytes(options.LedgerPath, File.ReadAllBytes(options.LedgerPath)[..^5]);

        Toys.Says<InvalidDataException>("site.ledger", () => Create(_model, steps: 50, options));
    }

    private static PrivateGradients Create(Model model, int steps, PrivacyOptions? options = null) =>
        new(model, Rows, batchSize: 30, steps, options ?? new(2));

    private Func<Tensor, Tensor> LossOf(Model model, int rank = 0) =>
        rows => functional.cross_entropy(model.call(_shards[rank].Features[rows]), _shards[rank].Labels[rows]);

    private void Take(PrivateGradients privacy, Model model, int steps, CompressedAdmm? optimizer = null)
    {
        for (int step = 0; step < steps; step++)
        {
            privacy.Backward(LossOf(model));
            optimizer?.step();
        }
    }
}
