namespace TorchAdmm.Tests;

public sealed class AccountantTests(Xunit.Abstractions.ITestOutputHelper log)
{
    // The values of Opacus 1.5.4's PRV accountant, which are upper bounds with an allowance of 0.01.
    [Theory]
    [InlineData(1.5, 0.04, 2250, 1e-5, 6.7791)]
    [InlineData(0.8, 0.001, 1000, 1e-6, 0.4778)]
    [InlineData(2, 0.05, 1000, 1e-6, 4.1728)]
    [InlineData(1.1, 256.0 / 60_000, 14_062, 1e-5, 2.3917)]
    [InlineData(3.5, 0.256, 300, 1e-5, 6.0257)]
    public void It_matches_the_reference(double noise, double rate, int steps, double delta, double expected)
    {
        double epsilon = Accountant.Epsilon([new(noise, rate, steps)], delta);

        log.WriteLine($"{epsilon - expected:F4}");
        Assert.InRange(epsilon, expected - 0.02, expected + 0.002);
    }

    // Just under 1, the steps are composed one by one and not merged, and the closed form still holds to many digits.
    [Theory]
    [InlineData(1)]
    [InlineData(1 - 1e-12)]
    public void On_all_the_rows_it_is_just_above_the_closed_form(double rate)
    {
        var random = new Random(1);
        for (int trial = 0; trial < 12; trial++)
        {
            int steps = (int)Math.Pow(2000, random.NextDouble());
            double ofAll = Math.Pow(10, 2 * random.NextDouble() - 0.5);
            double delta = Math.Pow(10, -random.Next(3, 11));

            double epsilon = Accountant.Epsilon([new(ofAll * Math.Sqrt(steps), rate, steps)], delta);

            Assert.InRange(GaussianDelta(epsilon, ofAll), 0, delta);
            Assert.InRange(GaussianDelta(0.997 * epsilon, ofAll), delta, 1);
        }
    }

    [Theory]
    [InlineData(0.01, 0.04, 1000)]
    [InlineData(0.5, 1, 1)]
    [InlineData(3, 0.0001, 100_000)]
    [InlineData(3, 0.04, 1000)]
    [InlineData(8, 0.001, 10)]
    [InlineData(100, 0.3, 50)]
    public void The_noise_that_it_finds_uses_the_budget_and_no_more(double epsilon, double rate, int steps)
    {
        Release[] earlier = [new(10 * Accountant.Noise(epsilon, 1e-6))];

        double noise = Accountant.Noise(epsilon, 1e-6, rate, steps, earlier);

        Assert.InRange(Accountant.Epsilon([.. earlier, new(noise, rate, steps)], 1e-6), 0.995 * epsilon, epsilon);
    }

    [Fact]
    public void Steps_cost_the_same_in_two_parts_as_in_one() =>
        Assert.Equal(
            Accountant.Epsilon([new(1.2, 0.02, 900)], 1e-6),
            Accountant.Epsilon([new(1.2, 0.02, 300), new(1.2, 0.02, 600)], 1e-6),
            1e-6
        );

    /// <summary>Balle and Wang's exact δ of the Gaussian mechanism.</summary>
    private static double GaussianDelta(double epsilon, double noise)
    {
        using var scope = torch.NewDisposeScope();
        static double Below(double x) => torch.tensor(-x / Math.Sqrt(2)).erfc().ToDouble() / 2;
        return Below(0.5 / noise - epsilon * noise) - Math.Exp(epsilon) * Below(-0.5 / noise - epsilon * noise);
    }
}
