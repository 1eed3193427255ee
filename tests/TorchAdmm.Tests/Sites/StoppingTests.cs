namespace TorchAdmm.Tests;

/// <summary>However a run stops, what it says can be resumed can be.</summary>
[Trait("Speed", "Slow")]
public sealed class StoppingTests
{
    private const string Small = "--model logistic --compressor top:10%";

    [FactNeeding(NatsServer.Program)]
    public void Tolerant_agents_resume_from_different_rounds_together_one_at_a_time_and_alone()
    {
        using var sites = new Consortium(3, $"--data {Repository.Digits} {Small} --mode tolerant --rounds 12000");
        sites.StartAll();
        sites[1].WaitToSay("round ");
        sites[1].Terminate();
        sites[1].WaitForExit().Failed(1, "Add --resume");
        sites.Start(1, "--resume").WaitToSay("took agent 0 back");

        // Agent 0 stops far behind the others, and must not drag them back.
        sites[0].Terminate();
        sites[1].WaitToSay("/12000");
        Array.ForEach([1, 2], rank => sites[rank].Terminate());
        Assert.All(sites.WaitForExit(), result => result.Failed(1, "Add --resume"));
        string copy = Directory.CreateDirectory(sites.Folder["copy/checkpoints"]).FullName;
        Array.ForEach(sites.Saved(2), path => File.Copy(path, Path.Combine(copy, Path.GetFileName(path))));
        sites.StartAll("--resume");

        var results = sites.WaitForExit();
        Assert.All(results, result => Assert.Equal([0, 1, 2], result.Succeeded().Ranks("agents_covered")));
        Assert.InRange(results[0]["test_accuracy"], 0.93, 1);
        Assert.Equal([2], sites.Start(2, "--resume --timeout 1", sites.Folder["copy"]).WaitForExit().Succeeded().Ranks("agents_covered"));
    }

    [FactNeeding(NatsServer.Program)]
    public void With_a_folder_at_one_site_alone_the_run_warns_and_resumes_from_its_weights()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} {Small} --rounds 5000");
        void Start(string more) => Array.ForEach([0, 1], rank => sites.Start(rank, more, rank == 0 ? "" : null));
        Start("");

        sites[1].WaitToSay("round ");
        sites[1].Signal("TERM");
        var stopped = sites.WaitForExit();
        Start("--resume");

        stopped[0].Failed(1, "No checkpoints are kept by agent 1", "Add --resume");
        stopped[1].Failed(1, "Without --out", "Training stopped");
        stopped[1].NeverSaid("Add --resume");
        Assert.All(sites.WaitForExit(), result =>
        {
            Assert.InRange(result["test_accuracy"], 0.93, 1);
            result.Said("from the weights of agent 0");
            Assert.DoesNotMatch("round 1?..?/5000", result.Error);
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_run_saves_by_the_clock_and_an_agent_that_waits_for_the_dead_says_so_and_can_be_stopped()
    {
        const string Flags = $"{Small} --rounds 30000 --no-batch-agents";
        using var sites = new Consortium(2, $"--data {Repository.Digits} {Flags}");
        sites.StartAll();

        sites[0].WaitUntil(() => sites.Saved(0).Length > 0 && sites.Saved(1).Length > 0);
        sites[1].Kill();
        sites[0].WaitToSay("s for agent 1");
        sites[0].Terminate();
        sites[0].WaitForExit().Failed(1, "Training stopped after round", "Add --resume");
        Assert.NotEmpty(sites.Saved(0, "*.snapshot"));
        sites.StartAll("--resume");
        Tool.Run($"train --data {Repository.Digits} {Flags} --agents 2 --measure-every 30000 --out {sites.Out(9)}").Succeeded();

        Assert.All(sites.WaitForExit(), result => result.Succeeded());
        Assert.Equal(sites.Weights(9), sites.Weights(1));
    }

    [FactNeeding(NatsServer.Program)]
    public void A_site_that_cannot_save_is_named_to_the_others_and_the_run_ends_well()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} {Small} --rounds 500 --checkpoint-every 100");
        Directory.CreateDirectory(sites.Out(1));
        sites.Folder.Write("out1/checkpoints", "A file is in the folder's way.");
        sites.StartAll();

        Assert.All(sites.WaitForExit(), result => result.Succeeded().Said("Agent 1 could not save round 100"));
        Assert.Equal(5, sites.Saved(0).Length);
    }
}
