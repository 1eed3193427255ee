using System.Globalization;
using System.Text.RegularExpressions;

namespace TorchAdmm.Tests;

[Trait("Speed", "Slow")]
public sealed class NatsTests : IDisposable
{
    private const string Server = NatsServer.Program;

    /// <summary>Four different problems, so that the optimum depends on who takes part.</summary>
    private const string Convex = "--preset paper --penalty l2:0.05 --features 10 --rows 60 --lr 0.1";

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeeding(Server)]
    public void Four_processes_end_with_the_simulators_bits_through_a_small_payload_limit_and_a_restart()
    {
        const string Flags = "--rounds 600 --compressor top:20% --agents 4 --json";
        Tool.Run($"train --data {Repository.Digits} {Flags} --no-batch-agents --out {_folder["simulated"]}").Succeeded();
        using var server = new NatsServer("-c", _folder.Write("small.conf", NatsServer.Passwords + "max_payload: 1000\n"));
        using var agents = new Fleet(
            new[] { 3, 1, 2, 0 }.Select(rank =>
                Agent(server.Url, rank, $"--data {Repository.Digits} {Flags} --out {_folder["real{rank}"]}")
            )
        );

        agents[^1].WaitToSay("round ");
        server.Restart();
        var results = agents.WaitForExit();

        Assert.Contains("reconnected", results[^1].Succeeded().Error, StringComparison.Ordinal);
        Assert.Equal([3, 1, 2, 0], results.Select(result => result["rank"]));
        Assert.All(Enumerable.Range(0, 4), rank =>
            Assert.Equal(File.ReadAllBytes(_folder["simulated/weights.dat"]), File.ReadAllBytes(_folder[$"real{rank}/weights.dat"]))
        );
    }

    [TheoryNeeding(Server)]
    [MemberData(nameof(Tool.LocalStepFlags), MemberType = typeof(Tool))]
    public void Local_steps_end_with_the_simulators_bits(string rule)
    {
        string flags = $"{rule} --rounds 60 --agents 3";
        Tool.Run($"train --data {Repository.Digits} {flags} --no-batch-agents --out {_folder["simulated"]}").Succeeded();
        using var server = new NatsServer();
        using var agents = new Fleet(
            Enumerable.Range(0, 3).Select(rank => Agent(server.Url, rank, $"--data {Repository.Digits} {flags} --out {_folder["real"]}"))
        );

        Assert.All(agents.WaitForExit(), result => result.Succeeded());
        Assert.Equal(File.ReadAllBytes(_folder["simulated/weights.dat"]), File.ReadAllBytes(_folder["real/weights.dat"]));
    }

    [FactNeeding(Server)]
    public void A_measured_link_is_printed_and_gives_the_simulator_the_same_bits()
    {
        const string Flags = "--local-optimizer adam --rounds 60 --agents 3";
        using var server = new NatsServer();
        using var agents = new Fleet(
            Enumerable
                .Range(0, 3)
                .Select(rank => Agent(server.Url, rank, $"--data {Repository.Digits} {Flags} --link auto --out {_folder["real"]}"))
        );

        string link = Assert.Single(
            agents.WaitForExit().Select(result => Regex.Match(result.Succeeded().Output, "--link [0-9.:]+").Value).Distinct()
        );
        Tool.Run($"train --data {Repository.Digits} {Flags} {link} --no-batch-agents --out {_folder["simulated"]}").Succeeded();

        Assert.NotEmpty(link);
        Assert.Equal(File.ReadAllBytes(_folder["simulated/weights.dat"]), File.ReadAllBytes(_folder["real/weights.dat"]));
    }

    [FactNeeding(Server)]
    public void Survivors_reach_their_own_optimum_and_with_the_restarted_agent_the_common_one()
    {
        static double Loss(string flags) => Tool.Run($"train {Convex} --agents 4 --json {flags}")["train_loss"];
        string Shown(double loss) => string.Create(CultureInfo.InvariantCulture, $"loss {loss:G4} ");
        var (ofAll, ofSurvivors) = (Loss(""), Loss("--crash 2@0"));
        using var server = new NatsServer();
        ChildProcess Start(int rank) =>
            Agent(
                server.Url,
                rank,
                $"{Convex} --agents 4 --mode tolerant --silence 1 --tolerance 0 --measure-every 50 --rounds 12000 --json --out {_folder.Path}"
            );
        using var agents = new Fleet(Enumerable.Range(0, 4).Select(Start));

        agents[0].WaitToSay("round ");
        agents[2].Dispose();
        agents[0].WaitToSay(Shown(ofSurvivors));
        agents[2] = Start(2);
        agents[1].WaitToSay("took agent 2 back");
        server.Restart();
        var results = agents.WaitForExit();

        var history = File.ReadLines(_folder["history.csv"])
            .Skip(1)
            .Select(line => line.Split(',')[3..5].Select(cell => double.Parse(cell, CultureInfo.InvariantCulture)).ToArray());
        Assert.Contains(history, row => Math.Abs(row[0] - ofSurvivors) < 1e-9 && row[1] < 1e-6);
        Assert.Equal(ofAll, results[0]["train_loss"], 1e-9);
        Assert.InRange(results[0]["gradient_norm"], 0, 1e-6);
        Assert.Contains("rejoined", results[2].Succeeded().Error, StringComparison.Ordinal);
    }

    [TheoryNeeding(Server)]
    [InlineData("--model mlp:9", "the model is")]
    [InlineData("--scale 2", "their scaling is")]
    [InlineData("--compressor sign", "the compressor is")]
    [InlineData("--topology star", "the topology is")]
    public void A_difference_fails_every_agent(string flags, string difference)
    {
        using var server = new NatsServer();

        var results = OnThreads(3, rank =>
            Tool.Run(
                $"train --data synthetic --transport {server.Url} --run-id r --agents 3 --rank {rank} --timeout 10 {(rank == 1 ? flags : "")}"
            )
        );

        Assert.All(results, result => result.Failed(1, difference));
    }

    [FactNeeding(Server)]
    public void Sites_agree_on_columns_categories_classes_and_scaling_and_two_runs_share_a_server()
    {
        _folder.Write("site0.csv", "x,kind,y\n1,a,p\n2,a,p\n3,b,q\n");
        _folder.Write("site1.csv", "KIND;X;Y\nc;10,5;r\nc;11,5;r\n");
        _folder.Write("pooled.csv", "x,kind,y\n1,a,p\n2,a,p\n3,b,q\n10.5,c,r\n11.5,c,r\n");
        using var server = new NatsServer();
        const string Flags = "--holdout 0 --agents 2 --model logistic --rounds 50 --no-batch-agents --share kind,y";

        var results = OnThreads(4, i =>
            Tool.Run(
                $"train --data {_folder["site{rank}.csv"]} {Flags} --lr 0.{1 + i / 2} --transport {server.Url} --run-id run{i / 2} --rank {i % 2} --out {_folder[$"run{i / 2}"]}"
            )
        );
        Tool.Run($"train --data {_folder["pooled.csv"]} {Flags} --lr 0.2 --partition contiguous --out {_folder["pooled"]}").Succeeded();

        Assert.All(results, result => result.Succeeded());
        using StoredModel sites = StoredModel.Load(_folder["run1"]),
            pooled = StoredModel.Load(_folder["pooled"]);
        Assert.Equal(["p", "q", "r"], sites.Recipe.Schema.Classes);
        Assert.Equal(5.6, sites.Recipe.Schema.Features[0].Shift, 1e-12);
        Toys.Near(pooled.Model.Weights(), sites.Model.Weights(), 1e-6);
    }

    private static ChildProcess Agent(string url, int rank, FormattableString flags) =>
        new(
            [.. ChildProcess.ToolCommand, .. Tool.Split($"train --transport {url} --run-id r --rank {rank}"), .. Tool.Split(flags)],
            ("NATS_USER", $"agent{rank}"),
            ("NATS_PASSWORD", NatsServer.Password(rank))
        );

    private static ToolResult[] OnThreads(int count, Func<int, ToolResult> run) => InProcessPeers.Run(count, peers => run(peers.Rank));
}
