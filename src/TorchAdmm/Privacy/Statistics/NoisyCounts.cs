namespace TorchAdmm;

/// <summary>How many of a column's cells are of each of some kinds.</summary>
/// <param name="Bins">For kinds that were fixed before the rows were read.</param>
/// <param name="Texts">For texts that the rows themselves hold. The two together get a vector of length at most 1 from each row.</param>
internal sealed record Tally(double[] Bins, SortedDictionary<string, double> Texts)
{
    public static Tally Empty(int bins) => new(new double[bins], new(StringComparer.Ordinal));
}

/// <summary>What a site sends of some tallies.</summary>
/// <param name="Deviation">That of the noise on every count.</param>
/// <param name="Columns">The noisy counts.</param>
internal sealed record NoisyTallies(double Deviation, Tally[] Columns)
{
    /// <summary>The sum of several sites' counts. A site counts less by as much as its noise is greater, so that it cannot drown the rest.</summary>
    public static NoisyTallies Pool(IReadOnlyList<NoisyTallies> sites)
    {
        double least = sites.Min(site => site.Deviation);
        Tally[] sums = [.. sites[0].Columns.Select(column => Tally.Empty(column.Bins.Length))];
        foreach (var site in sites)
        {
            double weight = least / site.Deviation;
            foreach (var (sum, column) in sums.Zip(site.Columns))
            {
                sum.Bins.AsSpan().AddScaled(weight, column.Bins);
                foreach (var (text, count) in column.Texts)
                    sum.Texts[text] = sum.Texts.GetValueOrDefault(text) + weight * count;
            }
        }

        return new(least * Math.Sqrt(sites.Count), sums);
    }
}

/// <summary>Pays for tallies of this process's rows, adds their noise, and gathers those of the other sites.</summary>
/// <param name="ledger">The budget.</param>
/// <param name="payers">The agents whose rows are counted. The strictest of their budgets sets the noise.</param>
/// <param name="share">Is given what the counts are of, and this process's. It returns those of all the sites.</param>
internal sealed class NoisyCounts(PrivacyLedger ledger, int[] payers, Func<string, NoisyTallies, IReadOnlyList<NoisyTallies>> share)
{
    /// <summary>The share of δ for each release with texts.</summary>
    private const double ShareOfDelta = 0.1;

    /// <param name="purpose">What a report calls it.</param>
    /// <param name="shareOfBudget">Its part of the budget, by the variance of the privacy loss.</param>
    /// <param name="exact">One for each column.</param>
    /// <param name="hasTexts">Whether texts were counted. One is sent only if its noisy count is beyond what a single row could give.</param>
    public IReadOnlyList<NoisyTallies> Release(string purpose, double shareOfBudget, Tally[] exact, bool hasTexts = false)
    {
        double noise = payers.Max(agent => ledger.Options.BudgetOf(agent).NoiseOfWhole()) / Math.Sqrt(shareOfBudget);
        double deviation = noise * Math.Sqrt(exact.Length);
        double delta = hasTexts ? ShareOfDelta * ledger.Options.Delta : 0;
        double threshold = hasTexts ? 1 + deviation * DeviationsBeyond(delta / exact.Length) : double.PositiveInfinity;
        Tally WithNoise(Tally tally)
        {
            var texts = tally.Texts.Keys.Zip(SecretRandom.WithNoise([.. tally.Texts.Values], deviation));
            var common = texts.Where(text => text.Second > threshold).ToDictionary(text => text.First, text => Math.Round(text.Second));
            return new(
                [.. SecretRandom.WithNoise(tally.Bins, deviation).Select(count => Math.Round(count))],
                new(common, StringComparer.Ordinal)
            );
        }

        var own = ledger.Pay(payers, new(purpose, new(noise), delta), exact, () =>
            new NoisyTallies(deviation, [.. exact.Select(WithNoise)])
        );
        return share(purpose, own);
    }

    private static double DeviationsBeyond(double probability)
    {
        using var scope = torch.NewDisposeScope();
        return -torch.special.ndtri(torch.tensor(probability)).ToDouble();
    }
}
