namespace TorchAdmm.Tests;

/// <summary>Each site ends with a result, and is told truly whom it covers.</summary>
[Trait("Speed", "Slow")]
public sealed class CoverageTests
{
    private const string Tolerant = "--mode tolerant --silence 1.5 --model logistic --compressor top:10%";

    [FactNeeding(NatsServer.Program)]
    public void Without_rank_0_the_others_report_and_share_one_folder_unspoilt()
    {
        using var sites = new Consortium(3, $"--data {Repository.Digits} {Tolerant} --rounds 4000");
        string shared = sites.Out(0);
        Array.ForEach([0, 1, 2], rank => sites.Start(rank, folder: shared));

        sites[2].WaitToSay("round ");
        sites[0].Kill();
        var results = sites.WaitForExit(1, 2);

        Assert.All(results, result => Assert.Equal([1, 2], result.Succeeded().Ranks("agents_covered")));
        Assert.Equal(results[0]["train_accuracy"], results.Average(result => result["own_train_accuracy"]), 1e-3);
        Assert.Equal(results[0].Output, File.ReadAllText(Path.Combine(shared, "summary.json")));
        Assert.Equal(results[1].Output, File.ReadAllText(Path.Combine(shared, "agent-2", "summary.json")));
        Assert.All([shared, Path.Combine(shared, "agent-2")], folder =>
        {
            Tool.Run($"predict --model {folder} --data {Repository.Digits}").Succeeded();
            Assert.Contains(
                "only agents 1 and 2; missing: agent 0",
                File.ReadAllText(Path.Combine(folder, "report.html")),
                StringComparison.Ordinal
            );
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_ring_closes_over_two_deaths_and_too_few_agents_fail_but_save()
    {
        using var sites = new Consortium(4, $"--data {Repository.Digits} {Tolerant} --partition by-label --rounds 3000 --min-agents 3");
        sites.StartAll();

        Array.ForEach([1, 3], rank => sites[rank].WaitToSay("round "));
        Array.ForEach([1, 3], rank => sites[rank].Kill());

        Assert.All(sites.WaitForExit(0, 2), result =>
        {
            result.Failed(1, "covers only agents 0 and 2, and at least 3", "lacks agents 1 and 3");
            result.NeverSaid("cut off");
            Assert.Equal([1, 3], result.Ranks("agents_missing"));
        });
        Assert.Equal(sites.Weights(0), sites.Weights(2));
        Assert.EndsWith(",0 2,1 3", File.ReadLines(Path.Combine(sites.Out(2), "history.csv")).Last(), StringComparison.Ordinal);
        Assert.NotEmpty(sites.Saved(0, "round-00003000*"));
    }

    [FactNeeding(NatsServer.Program)]
    public void A_late_site_takes_the_agreed_columns_and_all_resume_with_them()
    {
        using var sites = new Consortium(3, $"{Tolerant} --partition own --holdout 0 --rounds 12000 --min-agents 2");
        string Table(int rank, int shift, string last = "") =>
            sites.Folder.Write(
                $"site{rank}.csv",
                "x,y\n" + string.Concat(Enumerable.Range(-20, 41).Select(i => $"{i + shift}.5,{(i + shift < 0 ? "low" : "high")}\n")) + last
            );
        string[] flags = [$"--data {Table(0, 12)}", $"--data {Table(1, -4)}", $"--data {Table(2, 2)}"];
        Array.ForEach([1, 2], rank => sites.Start(rank, flags[rank]));

        sites[1].WaitToSay("starts without agent 0");
        sites.Launch(0, $"--data {Table(9, 0, "99,unheard-of\n")} --share y").WaitForExit().Failed(2, "the class 'unheard-of'");
        sites.Start(0, flags[0]).WaitToSay("took agent 1 back");
        Array.ForEach([0, 1, 2], rank => sites[rank].Terminate());
        Assert.All(sites.WaitForExit(), result => result.Failed(1, "Add --resume"));
        Array.ForEach([0, 1, 2], rank => sites.Start(rank, flags[rank] + " --resume"));

        Assert.All(sites.WaitForExit(), result => Assert.Equal([0, 1, 2], result.Succeeded().Ranks("agents_covered")));
        using var model = StoredModel.Load(sites.Out(0));
        Assert.Equal(sites.Weights(1), sites.Weights(0));

        // The mean of x at sites 1 and 2 alone.
        Assert.Equal(-1.0, model.Recipe.Schema.Features[0].Shift, 0.1);
    }

    [FactNeeding(NatsServer.Program)]
    public void An_agent_that_computes_for_longer_than_the_silence_is_neither_dropped_nor_left_out()
    {
        using var server = new NatsServer();
        using var agents = new Fleet(
            Enumerable.Range(0, 3).Select(rank => new PacedAgent(server.Url, rank, 300, BusySeconds: rank == 1 ? 4 : 0).Start())
        );

        Assert.All(agents.WaitForExit(), result =>
        {
            Assert.Equal([0, 1, 2], result.Ranks("agents_covered"));
            result.NeverSaid("dropped");
        });
    }
}
