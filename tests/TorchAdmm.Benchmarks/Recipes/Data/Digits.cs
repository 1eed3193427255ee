using System.Globalization;

namespace TorchAdmm.Benchmarks;

/// <summary>The repository's handwritten digits, of 8 × 8 pixels. A fifth is for testing, and a tenth of the rest for validation.</summary>
internal static class Digits
{
    public const int Pixels = 64;

    private const float Brightest = 16;

    public static Func<int, int, RecipeData> Dealt(double shareByLabel) =>
        (agents, seed) =>
        {
            using var all = Read();
            var (rest, test) = all.Holdout(0.2, seed);
            var (train, validation) = rest.Holdout(0.1, seed);
            using (rest)
            using (train)
                return new(RecipeData.DealByLabel(train, agents, shareByLabel, seed), validation, test);
        };

    private static Dataset Read()
    {
        using var scope = torch.NewDisposeScope();
        var cells = File.ReadLines(Path.Combine(AppContext.BaseDirectory, "digits.csv")).Skip(1).SelectMany(line => line.Split(','));
        float[] numbers = [.. cells.Select(cell => float.Parse(cell, CultureInfo.InvariantCulture))];
        var table = torch.tensor(numbers).view(-1, Pixels + 1);
        return new(table.narrow(1, 0, Pixels) / Brightest, table.select(1, Pixels).@long());
    }
}
