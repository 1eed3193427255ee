namespace TorchAdmm.Tests;

/// <summary>These cannot be seeded, so each bound is about six standard errors wide.</summary>
public sealed class SecretRandomTests
{
    [Theory]
    [InlineData(ScalarType.Float32)]
    [InlineData(ScalarType.Float64)]
    public void Noise_is_normal_and_independent(ScalarType type)
    {
        using var scope = torch.NewDisposeScope();
        var values = torch.full([1_000_003], 5, type);

        SecretRandom.AddNoise(values, deviation: 3, scale: 0.5);

        var standard = (values.@double() / 0.5 - 5) / 3;
        Assert.InRange(standard.mean().ToDouble(), -0.006, 0.006);
        Assert.InRange(standard.var().ToDouble(), 0.991, 1.009);
        Assert.InRange(standard.pow(4).mean().ToDouble(), 2.94, 3.06);
        Assert.InRange(standard.gt(3).sum().ToInt64(), 1350 - 220, 1350 + 220);
        Assert.All([1, 8, 16, 4096], lag => Assert.InRange((standard * standard.roll(lag)).mean().ToDouble(), -0.006, 0.006));
    }

    [Fact]
    public void Each_row_is_drawn_by_itself()
    {
        const int Rows = 50;
        const int Samples = 20_000;

        long[][] samples = [.. Enumerable.Range(0, Samples).Select(_ => SecretRandom.Sample(Rows, rate: 0.1))];

        var counts = samples.SelectMany(sample => sample).CountBy(row => row).ToDictionary();
        Assert.All(Enumerable.Range(0, Rows), row => Assert.InRange(counts[row], 2000 - 260, 2000 + 260));
        Assert.Equal(Rows, counts.Count);

        // A binomial size has the variance 4.5, and a shuffled batch has none.
        Assert.InRange(samples.Average(sample => Math.Pow(sample.Length - 5, 2)), 4.2, 4.8);
    }

    [Fact]
    public void A_rate_of_1_draws_every_row() => Assert.Equal([0, 1, 2], SecretRandom.Sample(3, rate: 1));
}
