namespace TorchAdmm.Benchmarks;

/// <summary>A recipe's rows. It owns them.</summary>
/// <param name="Sites">Each agent's training rows.</param>
/// <param name="Validation">What choices are made on.</param>
/// <param name="Test">What figures are reported on.</param>
internal sealed record RecipeData(IReadOnlyList<Dataset> Sites, Dataset Validation, Dataset Test) : IDisposable
{
    /// <summary>Sorts a share of the rows by label and cuts them into a run for each agent. The others are dealt at random.</summary>
    public static Dataset[] DealByLabel(Dataset rows, int agents, double share, int seed)
    {
        double[] labels = rows.LabelValues();
        int[] shuffled = [.. Enumerable.Range(0, rows.Rows)];
        new Random(seed).Shuffle(shuffled);
        int sortedCount = (int)(share * rows.Rows);
        int[] sorted = [.. shuffled[..sortedCount].OrderBy(row => labels[row])];
        int[] mixed = shuffled[sortedCount..];

        int[] PartOf(int[] all, int rank) => all[(all.Length * rank / agents)..(all.Length * (rank + 1) / agents)];
        return [.. Enumerable.Range(0, agents).Select(rank => rows.Subset([.. PartOf(sorted, rank), .. PartOf(mixed, rank)]))];
    }

    /// <summary>Makes other rows of each part, and disposes these.</summary>
    public RecipeData Convert(Func<Dataset, Dataset> convert)
    {
        using var scope = torch.NewDisposeScope();
        using (this)
            return new([.. Sites.Select(convert)], convert(Validation), convert(Test));
    }

    public void Dispose()
    {
        foreach (var rows in Sites.Append(Validation).Append(Test))
            rows.Dispose();
    }
}
