using Xunit.Abstractions;

namespace TorchAdmm.Tests;

/// <summary>Loops whose steps differ between sites end near the same loop without the habit, or near all-reduce with it.</summary>
[Trait("Speed", "Slow")]
public sealed class UnevenStepsTests(ITestOutputHelper log) : IDisposable
{
    private const int Sites = 4,
        Seeds = 2;
    private const double TwoPoints = 0.02;

    private static double? s_withoutHabit;

    private readonly Digits _digits = new();

    public void Dispose() => _digits.Dispose();

    [Theory]
    [InlineData(3)]
    [InlineData(10)]
    [InlineData(30)]
    [InlineData(150)]
    public void One_site_ends_early(int steps) =>
        RequireNearItsAnswer(loop => loop with { StepsOf = site => Loop.UsualSteps - (site == 1 ? steps : 0) });

    [Fact]
    public void One_site_skips_a_step_in_thirty() =>
        RequireNearItsAnswer(loop => loop with { LossFactor = (site, step) => site == 2 && step % 30 == 29 ? double.NaN : 1 });

    [Theory]
    [InlineData(20)]
    [InlineData(150)]
    public void One_batch_has_a_thousand_times_the_loss(int when) =>
        RequireNearItsAnswer(loop => loop with { LossFactor = (site, step) => site == 2 && step == when ? 1000 : 1 });

    [Theory]
    [InlineData(true, true)]
    [InlineData(true, false)]
    [InlineData(false, true)]
    [InlineData(false, false)]
    public void Each_site_runs_ten_epochs_of_its_own(bool usesAdamW, bool labelsDiffer)
    {
        var partitioner = labelsDiffer ? Partitioner.Dirichlet(0.2) : Partitioner.BySizes(900, 250, 130, _digits.Train.Rows - 1280);
        using var shards = partitioner.Split(_digits.Train, Sites, seed: 3);
        var loop = new Loop(shards) { UsesAdamW = usesAdamW }.ByEpochs(10);

        double ours = Accuracy(loop, each => each.OnAgents());
        double allReduce = Accuracy(loop, each => each.OnOneMachine());
        int longest = Enumerable.Range(0, Sites).Max(loop.StepsOf);
        double even = Accuracy(loop with { StepsOf = _ => longest, ScheduleOf = _ => longest }, each => each.OnAgents());
        double alone = Accuracy(loop, each => each.OnTheLargestSite());

        log.WriteLine(
            $"{shards}: ours {ours:F3}, all-reduce {allReduce:F3}, ours with even loops {even:F3}, the largest site alone {alone:F3}"
        );
        Assert.InRange(ours, Math.Min(even, allReduce) - TwoPoints, 1);
        Assert.InRange(ours, alone, 1);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_last_of_eight_different_sites_to_train_does_not_forget_the_others(bool usesAdamW)
    {
        const int Features = 40;
        var shape = new ClassificationOptions
        {
            Informative = 16,
            Classes = 10,
            ClustersPerClass = 1,
            Separation = 1.2,
            Scale = 0.4,
        };
        using var all = SyntheticData.MakeClassification(6000, Features, shape);
        var (train, test) = all.Holdout(0.5, seed: 0);
        using var shards = Partitioner.Dirichlet(0.2).Split(train, agents: 8, seed: 3);
        var loop = new Loop(shards) { UsesAdamW = usesAdamW, Network = seed => Digits.Mlp(seed: seed, features: Features) }.ByEpochs(10);

        using Model ours = loop.OnAgents(),
            allReduce = loop.OnOneMachine(),
            alone = loop.OnTheLargestSite();

        using (train)
        using (test)
            Assert.InRange(ours.Accuracy(test), Math.Max(alone.Accuracy(test), allReduce.Accuracy(test) - TwoPoints), 1);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void Sites_load_their_best_models_and_one_had_ten_batches_fewer(bool keepsTheMean)
    {
        using var shards = Partitioner.ByLabel.Split(_digits.Train, Sites);
        using var folder = new TempFolder();

        var results = InProcessPeers.Run(Sites, peers =>
        {
            using var model = Digits.Mlp();
            using var adamW = torch.optim.AdamW(model.parameters(), 0.01);
            var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adamW, Loop.UsualSteps);
            using var optimizer = CompressedAdmm.Wrap(adamW, model, peers);
            double lowestLoss = double.PositiveInfinity;
            int steps = Loop.UsualSteps - (peers.Rank == 3 ? 10 : 0);
            optimizer.Fit(model, shards[peers.Rank].Batches(Loop.BatchSize, steps), afterStep: () =>
            {
                schedule.step();

                // A site that judges its own model may find its last one best, so that loading it changes nothing.
                if (keepsTheMean ? optimizer.Round % 20 != 0 || optimizer.Round == Loop.UsualSteps : optimizer.Round % 10 != 0)
                    return;
                using var mean = keepsTheMean ? optimizer.UseMeanModel() : null;
                double loss = Losses.CrossEntropy(model, new(_digits.Train.Features, _digits.Train.Labels)).ToDouble();
                if (loss >= lowestLoss)
                    return;
                lowestLoss = loss;
                model.save(folder[$"{peers.Rank}"]);
            });
            model.load(folder[$"{peers.Rank}"]);
            double kept = model.Accuracy(_digits.Test);
            optimizer.Finish();
            return (Kept: kept, Handed: model.Accuracy(_digits.Test));
        });

        log.WriteLine(string.Join(", ", results));
        Assert.InRange(results[0].Handed, results.Average(result => result.Kept) - (keepsTheMean ? 1e-9 : TwoPoints), 1);
    }

    private void RequireNearItsAnswer(Func<Loop, Loop> addHabit)
    {
        using var shards = Partitioner.ByLabel.Split(_digits.Train, Sites);
        var plain = new Loop(shards);

        double ours = Accuracy(addHabit(plain), loop => loop.OnAgents());
        double allReduce = Accuracy(addHabit(plain), loop => loop.OnOneMachine());
        double withoutHabit = s_withoutHabit ??= Accuracy(plain, loop => loop.OnAgents());

        log.WriteLine($"Ours {ours:F3}, all-reduce {allReduce:F3}, ours without the habit {withoutHabit:F3}");
        Assert.InRange(ours, Math.Min(withoutHabit, allReduce) - TwoPoints, 1);
    }

    private double Accuracy(Loop loop, Func<Loop, Model> train) =>
        Enumerable
            .Range(0, Seeds)
            .Average(seed =>
            {
                using var model = train(loop with { Seed = seed });
                return model.Accuracy(_digits.Test);
            });
}
