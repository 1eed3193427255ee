namespace TorchAdmm.Tests;

/// <summary>Nothing that one process does holds up the others for long, or unnamed.</summary>
[Trait("Speed", "Slow")]
public sealed class StuckTests
{
    [TheoryNeeding(NatsServer.Program)]
    [InlineData("synchronous")]
    [InlineData("tolerant")]
    public void A_second_process_of_a_rank_and_a_second_run_of_a_name_are_refused_by_name(string mode)
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 12000 --mode {mode}");
        sites.StartAll();
        sites[0].WaitToSay("round ");

        ChildProcess[] newcomers = [sites.Launch(0, $"--seed 1"), sites.Launch(1, $"")];

        Assert.All([0, 1], rank => newcomers[rank].WaitForExit().Failed(1, $"Agent {rank} of run r is already process {sites[rank].Id}"));
        Assert.All(sites.WaitForExit().Index(), result =>
        {
            Assert.Equal([0, 1], result.Item.Succeeded().Ranks("agents_covered"));
            result.Item.Said($"turned away process {newcomers[result.Index].Id}");
        });
    }

    [FactNeeding(NatsServer.Program)]
    public void A_frozen_process_that_was_replaced_is_refused_when_it_wakes()
    {
        using var sites = new Consortium(2, $"--data {Repository.Digits} --model logistic --rounds 8000 --mode tolerant");
        sites.StartAll();
        var frozen = sites[1];
        frozen.WaitToSay("round ");

        frozen.Signal("STOP");
        sites.Start(1).WaitToSay("took agent 0 back");
        frozen.Signal("CONT");

        frozen.WaitForExit().Failed(1, "Agent 1 of run r is already");
        Assert.All(sites.WaitForExit(), result => Assert.Equal([0, 1], result.Succeeded().Ranks("agents_covered")));
    }

    [FactNeeding(NatsServer.Program)]
    public void A_woken_agent_jumps_ahead_without_a_false_warning()
    {
        using var server = new NatsServer();
        using var agents = new Fleet(
            Enumerable.Range(0, 3).Select(rank => new PacedAgent(server.Url, rank, 1000, StepMilliseconds: 10).Start())
        );
        agents[1].WaitToSay("under way");

        agents[1].Signal("STOP");
        agents[0].WaitToSay("fell silent");
        Thread.Sleep(TimeSpan.FromSeconds(4));
        agents[1].Signal("CONT");

        var results = agents.WaitForExit();
        Assert.All(results, result =>
        {
            Assert.Equal([0, 1, 2], result.Ranks("agents_covered"));
            Assert.InRange(result["accuracy"], 0.9, 1);
            result.NeverSaid("cut off");
        });
        results[1].Said("rejoined");
        Assert.Equal(1000, results[0]["steps"]);
        Assert.InRange(results[1]["steps"], 100, 950);
    }

    [FactNeeding(NatsServer.Program)]
    public void The_agent_that_slows_the_rest_is_named_and_no_other()
    {
        using var server = new NatsServer();
        using var agents = new Fleet(
            Enumerable.Range(0, 3).Select(rank => new PacedAgent(server.Url, rank, 10_000, StepMilliseconds: rank == 2 ? 60 : 0).Start())
        );

        agents[0].WaitToSay("Agent 2 is slowing the others");

        Assert.All(agents, agent => Assert.DoesNotMatch("Agent [01] is slowing", agent.Error));
    }
}
