using Xunit.Abstractions;

namespace TorchAdmm.Tests;

/// <summary>
/// The trouble of <see cref="SoakTests"/> for a small network whose sites have one class each. Any change to its first batches sends such a
/// network to another basin, up to a point better or worse. So this simulates several problems, and takes the mean.
/// </summary>
[Trait("Speed", "Slow")]
public sealed class AbsenceTests(ITestOutputHelper log)
{
    private const int Problems = 4;

    private const string Run =
        "--data synthetic --rows 30000 --features 20 --informative 12 --classes 6 --partition by-label --model mlp:32 "
        + "--compressor top:10% --agents 6 --rounds 9000 --measure-every 9000 --mode tolerant --json";

    /// <summary>As bad as a soak gets: one site comes a third of the way in, and two others are away for a while.</summary>
    private const string Absences = "--crash 4@1:3000 --crash 5@266:1440 --crash 1@1540:2100";

    [Fact]
    public void Sites_that_were_away_for_a_while_cost_a_small_network_less_than_a_point()
    {
        double Accuracy(int seed, string trouble) => Tool.Run($"train {Run} --seed {seed} {trouble}")["test_accuracy"];

        double[] costs = [.. Enumerable.Range(0, Problems).Select(seed => Accuracy(seed, trouble: "") - Accuracy(seed, Absences))];

        log.WriteLine(string.Join(", ", costs));
        Assert.InRange(costs.Average(), -0.01, 0.01);
    }
}
