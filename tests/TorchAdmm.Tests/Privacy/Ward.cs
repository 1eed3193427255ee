using System.Text.RegularExpressions;
using static System.FormattableString;

namespace TorchAdmm.Tests;

/// <summary>A table with much to give away: patients' names with five rows each, record numbers, a rare disease and exact measurements.</summary>
/// <param name="Site">Chooses the rows.</param>
/// <param name="Rows">How many there are.</param>
internal sealed record Ward(int Site, int Rows = 600)
{
    public const string Header = "patient,record_id,diagnosis,glucose,pressure,outcome";

    public static IReadOnlyList<string> Columns { get; } = Header.Split(',');

    public string RareDisease => $"rare-syndrome-{Site}";

    /// <summary>The cells that belong to one patient or a few.</summary>
    public IEnumerable<string> Secrets =>
        Cells().SelectMany(row => new[] { row[0], row[1], row[3], row[4] }).Append(RareDisease).Distinct();

    /// <summary>A cell counts only where no digit adjoins it, since a long noisy number may hold it by chance.</summary>
    public void HasNoSecretIn(string text)
    {
        var numbers = Regex.Matches(text, @"\d+(\.\d+)?").Select(number => number.Value).ToHashSet();
        Assert.DoesNotContain(Secrets, cell =>
            char.IsDigit(cell[0]) ? numbers.Contains(cell) : text.Contains(cell, StringComparison.Ordinal)
        );
    }

    public string Table() => string.Join('\n', Cells().Select(row => string.Join(',', row)).Prepend(Header));

    private IEnumerable<string[]> Cells()
    {
        var random = RandomStream.For(Site, Purpose.Synthetic);
        for (int row = 0; row < Rows; row++)
        {
            double glucose = random.NextGaussian();
            double pressure = random.NextGaussian();
            int patient = row / 5;
            string name = $"Patient Q{(char)('a' + Site)}{(char)('a' + patient / 26)}{(char)('a' + patient % 26)}";
            string diagnosis =
                row < 3 ? RareDisease
                : row % 2 == 0 ? "asthma"
                : "diabetes";
            string outcome = glucose + 0.7 * pressure > 0 ? "admitted" : "discharged";
            yield return
            [
                name,
                $"{7_100_000 + 10_000 * Site + row}",
                diagnosis,
                Invariant($"{110 + 20 * glucose:F5}"),
                Invariant($"{80 + 9 * pressure:F5}"),
                outcome,
            ];
        }
    }
}
