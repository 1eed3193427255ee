namespace TorchAdmm.Benchmarks;

/// <summary>Points of sin 6x · cos 4y + xy on [−1, 1]², with no noise. Each agent has its own strip of x.</summary>
internal static class Field
{
    public const int PointsAnAgent = 128;

    private const int ScoredPoints = 4000;

    public static RecipeData Strips(int agents, int seed)
    {
        var random = new Random(seed);
        double width = 2.0 / agents;
        Dataset[] sites = [.. Enumerable.Range(0, agents).Select(rank => Points(PointsAnAgent, -1 + rank * width, width, random))];
        return new(sites, Points(ScoredPoints, -1, 2, random), Points(ScoredPoints, -1, 2, random));
    }

    private static Dataset Points(int count, double left, double width, Random random)
    {
        using var scope = torch.NewDisposeScope();
        Tensor Draw() => torch.tensor(Enumerable.Range(0, count).Select(_ => random.NextSingle()).ToArray()).view(-1, 1);
        var x = left + width * Draw();
        var y = 2 * Draw() - 1;
        return new(torch.cat([x, y], 1), (6 * x).sin() * (4 * y).cos() + x * y);
    }
}
