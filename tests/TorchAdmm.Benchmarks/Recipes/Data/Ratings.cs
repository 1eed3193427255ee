namespace TorchAdmm.Benchmarks;

/// <summary>Made-up ratings of items by users, from a few hidden factors and noise. Each user belongs to one agent.</summary>
internal static class Ratings
{
    public const int Users = 1600,
        Items = 800;

    private const int Factors = 6,
        RatingsAnAgent = 12_000,
        ScoredRatings = 8000;
    private const double Noise = 0.3;

    public static RecipeData ByUser(int agents, int seed)
    {
        using var scope = torch.NewDisposeScope();
        using var generator = new torch.Generator((ulong)seed);
        var tastes = torch.randn([Users, Factors], generator: generator);
        var traits = torch.randn([Items, Factors], generator: generator) / Math.Sqrt(Factors);

        Dataset Draw(int count, int firstUser, int endUser)
        {
            var users = torch.randint(firstUser, endUser, [count], generator: generator);

            // Squaring makes a few items popular, and leaves most with few ratings.
            var items = (torch.rand([count], generator: generator).square() * Items).@long();
            var liking = (tastes.index_select(0, users) * traits.index_select(0, items)).sum(dim: 1);
            return new(torch.stack([users, items], 1), liking + Noise * torch.randn([count], generator: generator));
        }

        Dataset Site(int rank) => Draw(RatingsAnAgent, Users * rank / agents, Users * (rank + 1) / agents);
        return new([.. Enumerable.Range(0, agents).Select(Site)], Draw(ScoredRatings, 0, Users), Draw(ScoredRatings, 0, Users));
    }
}
