using TorchAdmm.Benchmarks;

namespace TorchAdmm.Tests;

public sealed class LearningCurveTests
{
    [Theory]
    [InlineData(0.05, 0.05)]
    [InlineData(0.3, 0.3)]
    [InlineData(0.8, 0.8)]
    [InlineData(1.5, 1)]
    public void A_score_that_grows_with_the_logarithm_of_the_length_gives_that_length_back(double length, double expected)
    {
        foreach (int sign in (int[])[1, -1])
        {
            var curve = new LearningCurve([.. LearningCurve.Lengths.Select(share => sign * Math.Log(share))], isHigherBetter: sign > 0);

            Assert.Equal(expected, curve.StepEfficiency(sign * Math.Log(length)), 1e-12);
        }
    }

    [Fact]
    public void The_shortest_run_that_does_as_well_counts_even_if_longer_ones_do_worse() =>
        Assert.Equal(0.5, new LearningCurve([1, 2, 3, 2, 4], isHigherBetter: true).StepEfficiency(3), 1e-12);

    [Fact]
    public void A_run_that_diverged_gets_nothing() =>
        Assert.Equal(0, new LearningCurve([5, 4, 3, 2, 1], isHigherBetter: false).StepEfficiency(double.NaN));
}
