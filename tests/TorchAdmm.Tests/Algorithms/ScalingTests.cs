using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>What ADMM with a local optimizer decides for each tensor by itself: its κ, and its claim on the bytes.</summary>
public sealed class ScalingTests
{
    private const int Agents = 4;

    [Fact]
    public void A_scale_is_the_root_of_the_rate_between_a_floor_and_one()
    {
        int[] lengths = [3, 400, 300, 200, 97];
        float[] rates = [64, 16, 1, 1e-6f, 0];
        var scales = new SegmentScales<float>(SegmentsOf(lengths));

        scales.Follow([.. rates.Select(Bfloat16.Round)]);

        // The first is too small to set the top, and the last has no rate.
        Assert.Equal([1, 1, 0.25f, 1f / 32, 1], Enumerable.Range(0, lengths.Length).Select(segment => scales[segment]));
    }

    [Fact]
    public void Any_entries_of_a_scaled_vector_turn_back_into_the_vectors_own()
    {
        var random = new Random(1);
        for (int trial = 0; trial < 200; trial++)
        {
            int[] lengths = [.. Enumerable.Range(0, random.Next(1, 8)).Select(_ => random.Next(1, 40))];
            int[] segmentOf = [.. lengths.SelectMany((length, segment) => Enumerable.Repeat(segment, length))];
            var scales = new SegmentScales<double>(SegmentsOf(lengths));
            scales.Follow([.. lengths.Select(_ => Bfloat16.Round(random.Next(4) * MathF.Pow(10, random.Next(-3, 3))))]);
            double share = random.NextDouble();
            int[] indices = [.. Enumerable.Range(0, segmentOf.Length).Where(_ => random.NextDouble() < share)];
            double[] values = [.. indices.Select(index => (index + 1) * scales[segmentOf[index]])];

            scales.Undo(indices, values);

            Assert.All(indices.Zip(values), entry => Assert.Equal(entry.First + 1, entry.Second, 1e-9));
        }
    }

    [Fact]
    public void A_rate_that_would_overwrite_the_weights_is_not_stretched_at_first()
    {
        double[] hot = KappasAfter(steps: 3, rate: 0.3);
        double[] cold = KappasAfter(steps: 3, rate: 0.001);

        Assert.All(hot, kappa => Assert.Equal(1, kappa, 1e-9));
        Assert.All(cold, kappa => Assert.InRange(kappa, 1.9, 2.6));
    }

    [Fact]
    public void The_whole_stretch_returns_as_the_run_goes_on() =>
        Assert.All(KappasAfter(steps: 150, rate: 0.1), kappa => Assert.InRange(kappa, 1.5, 2.6));

    [Fact]
    public void A_matrix_that_starts_from_zeros_and_a_stretch_that_was_given_are_not_held_back()
    {
        Assert.InRange(KappasAfter(steps: 3, rate: 0.3, zeroesLastMatrix: true)[2], 1.9, 2.6);
        Assert.All(KappasAfter(steps: 3, rate: 0.3, givenKappa: 2), kappa => Assert.Equal(2, kappa));
    }

    private static Segment[] SegmentsOf(int[] lengths) =>
        [.. lengths.Select((length, index) => new Segment { Offset = lengths[..index].Sum(), Length = length })];

    /// <summary>The κ of each of the first agent's tensors, whose weights start at about 0.3.</summary>
    private static double[] KappasAfter(int steps, double rate, bool zeroesLastMatrix = false, double? givenKappa = null)
    {
        using var shards = Toys.Shards(Agents);
        return InProcessPeers.Run(Agents, peers =>
        {
            using var model = Toys.Mlp();
            if (zeroesLastMatrix)
                init.zeros_(model.parameters().ElementAt(2));
            using var adam = torch.optim.Adam(model.parameters(), rate);
            using var optimizer = CompressedAdmm.Wrap(adam, model, peers, new() { OuterLearningRate = givenKappa });
            optimizer.Fit(model, shards[peers.Rank].Batches(4, steps));
            optimizer.Finish();
            var rule = (AdaptiveTracking<float, float>)optimizer.Agent.Rule;
            return rule.SharesOfKappa.Select(share => share * rule.Gains.Kappa).ToArray();
        })[0];
    }
}
