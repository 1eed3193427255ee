using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>Gradients that are far too large, on one site or in the built-in loop.</summary>
public sealed class OutlierTests
{
    [Fact]
    public void A_neighbours_stiffness_is_believed_only_so_far()
    {
        var link = new LinkStiffness(segments: 1, adapts: true);
        link.SetOwn(0, stiffness: 2, rate: 0.5);

        link.Hear([Bfloat16.Round(1e25f)]);
        link.SetOwn(0, stiffness: 2, rate: 0.5);

        Assert.Equal(64, Bfloat16.Widen(link.Theirs[0]));
        Assert.InRange(Bfloat16.Widen(link.Own[0]), 1, 4);
    }

    [Fact]
    public void The_two_ends_of_a_link_always_believe_each_others_blends()
    {
        var random = new Random(1);
        LinkStiffness first = new(segments: 1, adapts: true),
            second = new(segments: 1, adapts: true);
        for (int exchange = 0; exchange < 2000; exchange++)
        {
            // The ends start alike, and then one's stiffness jumps about by up to a million times.
            first.SetOwn(0, stiffness: 1, rate: 1);
            second.SetOwn(0, stiffness: exchange == 0 ? 1 : Math.Pow(10, random.Next(7)), rate: 1);
            first.Hear(second.Own);
            second.Hear(first.Own);

            Assert.Equal(first[0], second[0]);
            Assert.InRange(first[0], 1, 6);
        }
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_built_in_loop_clips_as_torchsharp_does(bool batchesAgents)
    {
        const int Rounds = 10;
        const double Longest = 0.05;
        using var shards = Toys.Shards(1, type: ScalarType.Float64);
        using var plain = Toys.Mlp(ScalarType.Float64);
        using var sgd = torch.optim.SGD(plain.parameters(), 0.5);
        for (int round = 0; round < Rounds; round++)
        {
            using var scope = torch.NewDisposeScope();
            sgd.zero_grad();
            functional.cross_entropy(plain.call(shards[0].Features), shards[0].Labels).backward();
            utils.clip_grad_norm_(plain.parameters(), Longest);
            sgd.step();
        }

        var options = new TrainingOptions
        {
            Algorithm = Algorithm.AllReduce,
            LearningRate = 0.5,
            Momentum = 0,
            Schedule = Schedule.Constant,
            BatchSize = TrainingOptions.FullBatch,
            Rounds = Rounds,
            MaxGradientNorm = Longest,
            BatchAgents = batchesAgents,
        };
        using var run = Simulation.Train(() => Toys.Mlp(ScalarType.Float64), Losses.CrossEntropy, [shards[0], shards[0]], options);

        Toys.Near(plain.Weights(), run.Model.Weights(), 1e-6);
    }

    [Fact]
    public void The_tool_takes_a_limit_on_the_gradient()
    {
        double Loss(string flags) =>
            Tool.Run($"train --data {Repository.Digits} --model logistic --agents 2 --rounds 20 --lr 0.3 --json {flags}")["train_loss"];

        // Twenty steps of at most 0.3 times this cannot move the loss, which starts near that of guessing.
        Assert.InRange(Loss("--max-grad-norm 1e-6"), 2, 3);
        Assert.InRange(Loss(""), 0, 2);
    }
}
