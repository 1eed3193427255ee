namespace TorchAdmm.Tests;

public class SyntheticDataTests
{
    private static readonly ClassificationOptions Plain = new()
    {
        Shuffle = false,
        FlipLabels = 0,
        DataType = ScalarType.Float64,
    };

    [Fact]
    public void Features_are_informative_redundant_repeated_or_noise()
    {
        using var scope = torch.NewDisposeScope();
        using var data = SyntheticData.MakeClassification(4000, 9, Plain with { Informative = 3, Redundant = 2, Repeated = 1 });
        var noise = data.Features.narrow(1, 6, 3);

        Assert.Equal(3, torch.linalg.svdvals(data.Features.narrow(1, 0, 6)).Values().Count(value => value > 1e-8));
        Assert.Contains(Enumerable.Range(0, 5), column =>
            data.Features.select(1, column).Values().SequenceEqual(data.Features.select(1, 5).Values())
        );
        Toys.Near(torch.eye(3).Values(), (noise.t().mm(noise) / 4000).Values(), 0.08);
    }

    [Fact]
    public void Clusters_sit_on_corners_with_the_variance_of_a_uniform_mixing_matrix()
    {
        using var scope = torch.NewDisposeScope();
        using var problems = SyntheticData.MakeClassificationPerAgent(
            100,
            800,
            6,
            Plain with
            {
                Informative = 6,
                Redundant = 0,
                Separation = 3,
                Shift = 10,
                Scale = 2,
            }
        );
        var clusters = (torch.stack([.. problems.Select(problem => problem.Features)]) / 2 - 10).view(400, 200, 6);

        Assert.All(clusters.mean([1]).abs().Values(), centre => Assert.InRange(centre, 2.4, 3.6));
        Assert.Equal(6 / 3.0, clusters.var(1).mean().ToDouble(), 0.06);
        Assert.NotEqual(problems[0].Features.Values(), problems[1].Features.Values());
    }

    [Fact]
    public void Labels_follow_the_weights_and_the_flips()
    {
        var options = Plain with { Classes = 3, Informative = 3, Weights = [0.7, 0.2] };
        using var clean = SyntheticData.MakeClassification(10_000, 5, options);
        using var flipped = SyntheticData.MakeClassification(10_000, 5, options with { FlipLabels = 0.3 });
        static double[] Shares(Dataset data) =>
            [.. data.Labels.Values().Order().CountBy(label => label).Select(count => count.Value / 1e4)];

        Toys.Near([0.7, 0.2, 0.1], Shares(clean), 3e-4);
        Toys.Near([0.59, 0.24, 0.17], Shares(flipped), 0.015);
    }

    [Fact]
    public void Impossible_requests_are_refused()
    {
        Toys.Says<ArgumentOutOfRangeException>("Informative must be at least 3", () =>
            SyntheticData.MakeClassification(options: new() { Classes = 3 })
        );
        Toys.Says<ArgumentOutOfRangeException>("features must be at least the 4", () => SyntheticData.MakeClassification(10, 3));
        Toys.Says<ArgumentOutOfRangeException>("Rows × features", () => SyntheticData.MakeClassification(int.MaxValue, 1000));
    }
}
