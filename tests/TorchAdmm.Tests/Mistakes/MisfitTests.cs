using System.Text.Json;

namespace TorchAdmm.Tests;

/// <summary>What every site is told at the end about one that the model does not fit.</summary>
public sealed class MisfitTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData("swapped", false, "The rows of site 'b' teach the opposite of the others'")]
    [InlineData("shuffled", false, "The shared model fits site 'b' much worse than the rest: it gets")]
    [InlineData("shuffled", true, "The shared model fits site 'b' much worse than the rest: its RMSE")]
    [InlineData("9999", true, "The shared model fits site 'b' much worse than the rest: its RMSE")]
    public void Only_the_site_at_fault_is_named(string mistake, bool hasValues, string verdict)
    {
        Clinic[] clinics = [.. Enumerable.Range(0, 4).Select(seed => new Clinic(seed, hasValues) { Mistake = seed == 1 ? mistake : "" })];

        var result = Train(clinics);

        result.Said($"warning: {verdict}");
        var misfit = Assert.Single(Misfits(result));
        Assert.Equal(1, misfit.GetProperty("rank").GetInt32());
        Assert.StartsWith(verdict, misfit.GetProperty("message").GetString(), StringComparison.Ordinal);
    }

    [Fact]
    public void Of_two_sites_that_disagree_neither_gets_all_the_blame() =>
        Train(new(0), new(1) { Mistake = "swapped", Rows = 300 }).Succeeded().Said("Either side may be at fault");

    // After a few rounds the model fits some classes and not others, which is no site's fault.
    [Theory]
    [InlineData("by-label", 3)]
    [InlineData("by-label", 40)]
    [InlineData("dirichlet:0.1", 15)]
    [InlineData("dirichlet:0.1", 300)]
    public void Honest_sites_with_other_classes_are_never_blamed(string partition, int rounds) =>
        Assert.Empty(Misfits(Tool.Run($"train --data {Repository.Digits} --partition {partition} --agents 10 --rounds {rounds} --json")));

    [Fact]
    public void Fits_come_back_whole_from_their_bytes()
    {
        var random = new Random(1);
        List<SiteFit> fits =
        [
            .. Enumerable
                .Range(0, 50)
                .Select(rank => new SiteFit(
                    rank,
                    random.Next(),
                    random.NextDouble(),
                    Enumerable
                        .Range(0, random.Next(4))
                        .ToDictionary(_ => random.NextInt64(), _ => new ClassErrors((ushort)random.Next(), (ushort)random.Next())),
                    new(random.NextDouble(), random.NextDouble(), random.NextDouble())
                )),
        ];

        Assert.Equivalent(fits, SiteFit.FromBytes([.. fits.SelectMany(fit => fit.ToBytes())]), strict: true);
    }

    private static JsonElement[] Misfits(ToolResult result) => [.. result.Json.GetProperty("misfits").EnumerateArray()];

    private ToolResult Train(params Clinic[] clinics) =>
        Tool.Run(
            $"train --data {_folder.Write("table.csv", Clinic.Joined(clinics))} --partition column:clinic --accept-difference * --weighting rows --rounds 300 --json"
        );
}
