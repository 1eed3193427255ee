using System.Text.Json;

namespace TorchAdmm.Tests;

/// <summary>A real site's budget through crashes and second runs.</summary>
[Trait("Speed", "Slow")]
public sealed class PrivateSiteTests
{
    [TheoryNeeding(NatsServer.Program)]
    [InlineData("synchronous")]
    [InlineData("tolerant")]
    public void A_killed_site_resumes_within_its_budget_and_pays_for_its_statistics_once(string mode)
    {
        const int Rounds = 6000;
        using var sites = new Consortium(
            2,
            $"--partition own --model logistic --epsilon 3 --rounds {Rounds} --checkpoint-every 500 --mode {mode}"
        );
        Start(sites, 0);
        Start(sites, 1);
        sites[1].WaitUntil(() => sites.Saved(1).Length > 0 && sites.Saved(0).Length > 0);
        sites[0].Kill();
        sites[1].Kill();

        Start(sites, 0, "--resume");
        Start(sites, 1, "--resume");

        Assert.All(sites.WaitForExit(), result =>
        {
            result.Succeeded().Said("Resuming from round", "has spent its budget");
            Assert.Equal(Rounds, Spent(result).GetProperty("steps").GetInt32());
            Assert.InRange(Spent(result).GetProperty("epsilon").GetDouble(), 2.9, 3);
            Assert.Equal(5, Spent(result).GetProperty("also_spent").GetArrayLength());
            Assert.InRange(result["test_accuracy"], 0.8, 1);
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_second_run_in_the_same_folder_gets_no_second_budget()
    {
        using var sites = new Consortium(2, $"--partition own --model logistic --rounds 50 --timeout 20");
        ToolResult[] Run(int epsilon)
        {
            Start(sites, 0, $"--epsilon {epsilon}");
            Start(sites, 1, $"--epsilon {epsilon}");
            return sites.WaitForExit();
        }

        Assert.All(Run(3), result => result.Succeeded());
        byte[] first = sites.Weights(0);

        Assert.All(Run(3), result => result.Failed(2, "of the budget of 3 has been spent", ".ledger", "accept a higher ε"));
        Assert.Equal(first, sites.Weights(0));
        Assert.All(Run(5), result => Assert.Contains("an earlier run", Spent(result).GetRawText(), StringComparison.Ordinal));
    }

    private static JsonElement Spent(ToolResult result) => Assert.Single(result.Json.GetProperty("privacy").EnumerateArray());

    private static void Start(Consortium sites, int rank, string flags = "") =>
        sites.Start(rank, $"--data {sites.Folder.Write($"{rank}.csv", new Clinic(rank).Table())} {flags}");
}
