using System.Globalization;
using System.Text.RegularExpressions;
using Xunit.Abstractions;

namespace TorchAdmm.Tests;

/// <summary>
/// Six sites with different shares of the classes, under trouble drawn from a seed. With an even seed all are back for the end. With an odd one some
/// are killed in the last moments. <c>TORCHADMM_SOAK_SEEDS</c> sets how many seeds run.
/// </summary>
[Trait("Speed", "Slow")]
public sealed partial class SoakTests(ITestOutputHelper log)
{
    private const int Sites = 6,
        Rounds = 9000;

    /// <summary>Convex, so that a single run can be judged. <see cref="AbsenceTests"/> has a small network, which takes several.</summary>
    private const string Problem =
        "--data synthetic --rows 30000 --features 20 --informative 12 --classes 6 --partition dirichlet:0.5 --model logistic --compressor top:10%";

    private static readonly Lazy<double> Undisturbed = new(() =>
        Tool.Run($"train {Problem} --agents {Sites} --rounds {Rounds} --json")["test_accuracy"]
    );

    public static TheoryData<int> Seeds =>
        [
            .. Enumerable.Range(
                0,
                int.Parse(Environment.GetEnvironmentVariable("TORCHADMM_SOAK_SEEDS") ?? "2", CultureInfo.InvariantCulture)
            ),
        ];

    [TheoryNeeding(NatsServer.Program)]
    [MemberData(nameof(Seeds))]
    public void Every_site_ends_with_a_model_or_a_checkpoint_and_a_true_report(int seed)
    {
        var random = new Random(seed);
        using var sites = new Consortium(
            Sites,
            $"{Problem} --rounds {Rounds} --mode tolerant --silence 2 --min-agents 3 --checkpoint-every 250"
        );
        int[] order = [.. Enumerable.Range(0, Sites)];
        random.Shuffle(order);
        var away = order[..random.Next(3)].ToHashSet();
        Array.ForEach([.. order.Except(away)], rank => sites.Start(rank));
        int Progress() => order.Except(away).Max(rank => RoundOf(sites[rank]));
        sites[order[^1]].WaitUntil(() => sites.Saved(order[^1]).Length > 0);

        // The others run on while a process starts, and rows that are away for most of a run cannot be learned.
        for (int trouble = 0; trouble < 6 && Progress() < 0.2 * Rounds; trouble++)
        {
            log.WriteLine(Disturb(sites, away, random));
            Thread.Sleep(random.Next(1000));
        }

        away.ToList().ForEach(rank => sites.Start(rank, "--resume"));
        away.Clear();
        int[] killed = seed % 2 == 0 ? [] : order[..random.Next(1, 3)];
        foreach (int rank in killed)
        {
            sites[rank]
                .WaitUntil(() =>
                    sites[rank].HasExited
                    || sites.Saved(rank, $"round-{Rounds:D8}*.checkpoint").Length > 0
                    || RoundOf(sites[rank]) == Rounds
                );
            Thread.Sleep(random.Next(60));
            sites[rank].Kill();
        }

        var results = sites.WaitForExit();
        Array.ForEach(results, result => log.WriteLine(result.Error + result.Output));
        Assert.All(killed, rank => Assert.True(sites.Saved(rank).Length > 0 || File.Exists(Path.Combine(sites.Out(rank), "model.json"))));
        Assert.All(order.Except(killed), rank => RequireTrueReport(sites, results, rank, killed));
        if (killed.Length == 0)
            Assert.All(results, result => Assert.InRange(result["test_accuracy"], Undisturbed.Value - 0.01, 1));
    }

    private static void RequireTrueReport(Consortium sites, ToolResult[] results, int rank, int[] killed)
    {
        int[] covered = results[rank].Ranks("agents_covered");
        Assert.Equal(Enumerable.Range(0, Sites).Except(covered), results[rank].Ranks("agents_missing"));
        Assert.Equal(covered.Length < 3 ? 1 : 0, results[rank].Status);
        Assert.True(killed.Length > 0 || covered.Length == Sites, $"Agent {rank} covers only {string.Join(' ', covered)}.");

        // Those who name the same agents hold the same bits, and their own losses make up the overall one.
        int[] alike = [.. covered.Except(killed).Where(other => results[other].Ranks("agents_covered").SequenceEqual(covered))];
        Assert.Contains(rank, alike);
        Assert.All(alike, other => Assert.Equal(sites.Weights(rank), sites.Weights(other)));
        if (alike.Length == covered.Length && covered.Length >= 3)
            Assert.Equal(results[rank]["train_loss"], alike.Average(other => results[other]["own_train_loss"]), 1e-5);
    }

    private static string Disturb(Consortium sites, HashSet<int> away, Random random)
    {
        var (rank, kind, pause) = (random.Next(Sites), random.Next(4), random.Next(500, 4000));
        if (away.Remove(rank))
        {
            sites.Start(rank, kind == 0 ? "" : "--resume");
            return $"Agent {rank} comes.";
        }

        if (kind == 0)
        {
            sites.Server.Kill();
            Thread.Sleep(pause);
            sites.Server.Restart();
            return $"The server is down for {pause} ms.";
        }

        if (kind == 1 || away.Count == 2)
        {
            sites[rank].Signal("STOP");
            Thread.Sleep(pause);
            sites[rank].Signal("CONT");
            return $"Agent {rank} is paused for {pause} ms.";
        }

        sites[rank].Signal(kind == 2 ? "KILL" : "TERM");
        sites[rank].WaitForExit();
        away.Add(rank);
        return $"Agent {rank} is {(kind == 2 ? "killed" : "stopped")}.";
    }

    private static int RoundOf(ChildProcess site) =>
        ProgressLine().Matches(site.Error).Select(match => int.Parse(match.Groups[1].Value, CultureInfo.InvariantCulture)).LastOrDefault();

    [GeneratedRegex(@"round (\d+)/")]
    private static partial Regex ProgressLine();
}
