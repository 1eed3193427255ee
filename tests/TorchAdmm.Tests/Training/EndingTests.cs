using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public class EndingTests
{
    [Theory]
    [InlineData(ScalarType.Float32, 0.5)]
    [InlineData(ScalarType.Float64, 0.001)]
    public void The_ending_sends_a_fraction_of_a_model_and_all_hold_the_same_bits_near_the_mean(ScalarType type, double sigmas)
    {
        using var shards = Toys.Shards(4, type: type);
        var agents = InProcessPeers.Run(4, peers =>
        {
            using var model = Create(type);
            using var optimizer = new CompressedAdmm(model, peers);
            optimizer.Fit(model, shards[peers.Rank].Batches(8, 40));
            var (before, sent) = (model.Weights(), optimizer.BytesSent);
            optimizer.Finish();
            return (Before: before, After: model.Weights(), Bytes: optimizer.BytesSent - sent);
        });

        double[] mean = [.. agents[0].Before.Select((_, i) => agents.Average(agent => agent.Before[i]))];
        double Distance(double[] weights) => Math.Sqrt(weights.Zip(mean, (own, exact) => Math.Pow(own - exact, 2)).Sum());
        Assert.All(agents, agent => Assert.Equal(agents[0].After, agent.After));
        Assert.InRange(Distance(agents[0].After), 0, sigmas * agents.Average(agent => Distance(agent.Before)));
        Assert.InRange(agents.Average(agent => agent.Bytes) / mean.Length / type.ElementSize(), 0, 0.6);
    }

    [Fact]
    public void The_last_measurement_adds_little_and_its_gradient_norm_is_near_the_exact_one()
    {
        using var shards = Toys.Shards(4);
        var options = new TrainingOptions
        {
            Rounds = 10,
            BatchAgents = false,
            MeasureEvery = 100,
        };
        using var simulated = Simulation.Train(() => Create(), Losses.CrossEntropy, shards, options);

        var finals = InProcessPeers.Run(4, peers =>
        {
            using var run = DistributedTraining.Train(peers, () => Create(), Losses.CrossEntropy, shards[peers.Rank], options);
            Assert.Equal(simulated.Model.Weights(), run.Model.Weights());
            return run.Final;
        });

        Assert.InRange(finals[0].GradientNorm / simulated.Final.GradientNorm, 0.92, 1.08);
        Assert.InRange((finals[0].BytesPerAgent - simulated.Final.BytesPerAgent) / (4.0 * simulated.Parameters), 0, 0.1);
    }

    private static Model Create(ScalarType type = ScalarType.Float32) =>
        Toys.Seeded(Sequential(Linear(8, 160, dtype: type), Tanh(), Linear(160, 160, dtype: type), Tanh(), Linear(160, 3, dtype: type)));
}
