using System.Collections.Concurrent;

namespace TorchAdmm;

/// <summary>
/// Works out the ε of Gaussian releases, for tables that differ by one row more or less, and the noise that a budget needs. It composes
/// their <see cref="LossDistribution"/>s numerically, so its ε is an upper bound and within about 0.1% of the true one.
/// </summary>
internal static class Accountant
{
    /// <summary>The share of δ that goes to each cut-off tail.</summary>
    private const double ShareOfTail = 1e-4;

    /// <summary>Points of the grid in one deviation of a use's loss.</summary>
    private const double Fineness = 15;

    /// <summary>A grid gets coarser, and the bound looser, rather than exceed so many points.</summary>
    private const int MostPoints = 1 << 19;

    /// <summary>The noise that is found uses at least this share of ε.</summary>
    private const double LeastUsed = 0.998;

    /// <summary>The agents of a simulation mostly ask the same questions.</summary>
    private static readonly ConcurrentDictionary<string, double> Known = new();

    public static double Epsilon(IEnumerable<Release> releases, double delta)
    {
        // Releases of all the rows add up to one.
        var isSampled = releases.Where(release => release.Times > 0).ToLookup(release => release.SampleRate < 1);
        List<Release> merged = [.. isSampled[true]];
        if (isSampled[false].Any())
            merged.Add(new(1 / Math.Sqrt(isSampled[false].Sum(release => release.Variance()))));
        return merged.Count == 0 ? 0 : Known.GetOrAdd($"{delta} {string.Join(' ', merged)}", _ => Compose(merged, delta));
    }

    /// <summary>The least noise with which some more uses, on top of the earlier releases, stay within a budget. Those must leave room.</summary>
    public static double Noise(double epsilon, double delta, double sampleRate = 1, int times = 1, IReadOnlyList<Release>? earlier = null)
    {
        // How far ε is over its aim. It is nearly straight in the logarithm of the noise, so secants find its zero in a few steps.
        double aim = epsilon * (1 + LeastUsed) / 2;
        double Excess(double noise) => Math.Log(Math.Max(1e-9, Epsilon([.. earlier ?? [], new(noise, sampleRate, times)], delta)) / aim);

        var last = (Noise: 0.0, Excess: 0.0);
        double tooLittle = 0;
        double enough = double.PositiveInfinity;
        double noise = FirstGuess(epsilon, delta, sampleRate, times);
        for (int trial = 0; trial < 100 && enough > 1.0002 * tooLittle; trial++)
        {
            double excess = Excess(noise);
            if (Math.Abs(excess) <= Math.Log(epsilon / aim))
                return noise;
            (tooLittle, enough) = excess > 0 ? (noise, enough) : (tooLittle, noise);

            double slope = trial == 0 ? -1.5 : Math.Min(-0.01, (excess - last.Excess) / Math.Log(noise / last.Noise));
            last = (noise, excess);
            double next = noise * Math.Exp(Math.Clamp(-excess / slope, -1, 1));
            noise = Rounded(next > tooLittle && next < enough ? next : Math.Sqrt(tooLittle * enough));
        }

        return enough;
    }

    // By the central limit, many sampled uses are like one of all the rows.
    private static double FirstGuess(double epsilon, double delta, double sampleRate, int times)
    {
        double deviations = Math.Sqrt(2 * Math.Log(1 / delta)) - 1;
        double spread = Math.Sqrt(deviations * deviations + 2 * epsilon) - deviations;
        double ofOneUse = spread * spread / times;
        return Rounded(1 / Math.Sqrt(sampleRate < 1 ? Math.Log(1 + ofOneUse / (sampleRate * sampleRate)) : ofOneUse));
    }

    // So that a report shows the very number that is used.
    private static double Rounded(double noise) =>
        double.Parse(
            noise.ToString("G5", System.Globalization.CultureInfo.InvariantCulture),
            System.Globalization.CultureInfo.InvariantCulture
        );

    private static double Compose(List<Release> releases, double delta)
    {
        TorchRuntime.Load();
        double uses = releases.Sum(release => (double)release.Times);
        double tail = ShareOfTail * delta;
        double deviations = Math.Sqrt(2 * Math.Log(uses / tail));
        double spread = Math.Sqrt(releases.Sum(release => release.Variance()));
        double widest = releases.Select(release => LossDistribution.Reach(release, deviations)).Max(reach => reach.Highest - reach.Lowest);

        // A few uses are cheap, and get a finer grid.
        double step = Math.Max(spread / Math.Sqrt(uses + 100) / Fineness, 4 * widest / MostPoints);
        for (; ; step *= 2)
        {
            using var scope = torch.NewDisposeScope();
            var ofOneUse = releases.ConvertAll(release => (Sides: LossDistribution.OfOneUse(release, step, deviations), release.Times));
            List<(LossDistribution, int)>[] sides =
            [
                ofOneUse.ConvertAll(use => (use.Sides.WithRow, use.Times)),
                ofOneUse.ConvertAll(use => (use.Sides.WithoutRow, use.Times)),
            ];
            var windows = Array.ConvertAll(sides, parts => LossDistribution.Window(parts, spread, tail));
            if (Array.TrueForAll(windows, window => window.Last - window.First < MostPoints))
                return sides.Zip(windows, (parts, window) => LossDistribution.Sum(parts, window, tail).Epsilon(delta)).Max();
        }
    }
}
