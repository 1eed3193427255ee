using System.Globalization;
using System.Net;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

[Trait("Speed", "Slow")]
public sealed class NatsTests : IDisposable
{
    private const string Server = "nats-server";

    /// <summary>Four different problems, so that the optimum depends on who takes part.</summary>
    private const string Convex = "--preset paper --penalty l2:0.05 --features 10 --rows 60 --lr 0.1";

    private static readonly string Configuration = Path.Combine(Repository.Root, "docs", "samples", "nats-server.conf");

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeeding(Server)]
    public void Four_processes_end_with_the_simulators_bits_through_a_small_payload_limit_and_a_restart()
    {
        const string Flags = "--rounds 600 --compressor top:20% --agents 4 --json";
        Tool.Run($"train --data {Repository.Digits} {Flags} --no-batch-agents --out {_folder["simulated"]}").Succeeded();
        using var server = new NatsServer("-c", _folder.Write("small.conf", File.ReadAllText(Configuration) + "max_payload: 1000\n"));
        using var agents = new Fleet(
            new[] { 3, 1, 2, 0 }.Select(rank =>
                Agent(server.Url, rank, $"--data {Repository.Digits} {Flags} --out {_folder["real{rank}"]}")
            )
        );

        agents[^1].WaitToSay("round ");
        server.Restart();
        var results = agents.WaitForExit();

        Assert.Contains("reconnected", results[^1].Succeeded().Error, StringComparison.Ordinal);
        Assert.All(results[..^1], result => Assert.Equal("", result.Succeeded().Output));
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
        const string Flags = "--holdout 0 --agents 2 --model logistic --rounds 50 --no-batch-agents";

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

    [FactNeeding(Server)]
    public void Wrong_credentials_and_anothers_rank_are_refused_and_no_secret_is_shown()
    {
        using var server = new NatsServer("-c", Configuration);
        ToolResult Attempt(int rank, string password)
        {
            using var process = ChildProcess.OfTool(
                $"train --data synthetic --transport {server.Url} --run-id r --agents 2 --rank {rank}",
                ("NATS_USER", "agent0"),
                ("NATS_PASSWORD", password)
            );
            var result = process.WaitForExit();
            Assert.DoesNotContain(password, result.Error, StringComparison.Ordinal);
            return result;
        }

        Attempt(0, "not-the-secret").Failed(1, "refused the credentials");
        Attempt(1, NatsServer.Password(0)).Failed(1, "act as agent 1");
        var inAddress = Tool.Run(
            $"train --data synthetic --transport nats://agent0:hunter2@127.0.0.1:{server.Port} --run-id r --agents 2 --rank 0"
        );
        inAddress.Failed(2, "must not hold credentials");
        Assert.DoesNotContain("hunter2", inAddress.Error, StringComparison.Ordinal);
    }

    [FactNeeding(Server)]
    public async Task The_shipped_configuration_denies_forging_and_eavesdropping()
    {
        using var server = new NatsServer("-c", Configuration);
        await using var client = new NATS.Client.Core.NatsConnection(
            new()
            {
                Url = server.Url,
                AuthOpts = new() { Username = "agent0", Password = NatsServer.Password(0) },
            }
        );
        var errors = System.Threading.Channels.Channel.CreateUnbounded<string>();
        client.ServerError += (_, e) => errors.Writer.WriteAsync(e.Error);
        using var patience = new CancellationTokenSource(TimeSpan.FromSeconds(20));

        await client.PublishAsync("torchadmm.r.1.0", "as itself");
        await client.PublishAsync("torchadmm.r.1.2", "as another");
        await using var subscription = await client.SubscribeCoreAsync<string>("torchadmm.r.1.*");

        HashSet<string> denied = [];
        while (denied.Count < 2)
            denied.UnionWith(
                (await errors.Reader.ReadAsync(patience.Token))
                    .Split('"')
                    .Where(part => part.StartsWith("torchadmm", StringComparison.Ordinal))
            );
        Assert.Equal(["torchadmm.r.1.*", "torchadmm.r.1.2"], denied.Order(StringComparer.Ordinal));
    }

    [FactNeeding(Server)]
    public void Agents_fail_over_to_the_next_server_and_send_messages_beyond_the_window()
    {
        using NatsServer first = new(),
            second = new();
        using NatsPeers sender = Connect($"{first.Url},{second.Url}", 0),
            receiver = Connect($"{first.Url},{second.Url}", 1);
        byte[] large = RandomNumberGenerator.GetBytes(20_000_000);

        sender.Send(1, [1, 2, 3], reliable: true);
        Assert.Equal([1, 2, 3], Receive(receiver));
        first.Kill();
        sender.Send(1, large, reliable: true);

        Assert.True(large.AsSpan().SequenceEqual(Receive(receiver)));
    }

    [FactNeeding(Server)]
    public void Tls_works_with_the_right_authority_and_is_refused_without()
    {
        using var key = RSA.Create(2048);
        var request = new CertificateRequest("CN=127.0.0.1", key, HashAlgorithmName.SHA256, RSASignaturePadding.Pkcs1);
        var names = new SubjectAlternativeNameBuilder();
        names.AddIpAddress(IPAddress.Loopback);
        request.CertificateExtensions.Add(names.Build());
        using var certificate = request.CreateSelfSigned(DateTimeOffset.Now.AddDays(-1), DateTimeOffset.Now.AddDays(1));
        string authority = _folder.Write("cert.pem", certificate.ExportCertificatePem());
        using var server = new NatsServer(
            "--tls",
            "--tlscert",
            authority,
            "--tlskey",
            _folder.Write("key.pem", key.ExportPkcs8PrivateKeyPem())
        );
        using NatsPeers sender = Connect($"tls://127.0.0.1:{server.Port}", 0, authority),
            receiver = Connect($"tls://127.0.0.1:{server.Port}", 1, authority);

        sender.Send(1, [7], reliable: true);

        Assert.Equal([7], Receive(receiver));
        Toys.Says<PeerException>("TLS", () => Connect($"tls://127.0.0.1:{server.Port}", 0));
    }

    private static NatsPeers Connect(string servers, int rank, string? authority = null) =>
        NatsPeers.Connect(
            new()
            {
                Servers = servers,
                RunId = "r",
                Rank = rank,
                Agents = 2,
                CaFile = authority,
            }
        );

    private static byte[] Receive(PeerGroup peers)
    {
        var message = new ByteBuffer();
        Assert.True(peers.TryReceive(message, TimeSpan.FromSeconds(30), out _));
        return message.Span.ToArray();
    }

    private static ChildProcess Agent(string url, int rank, FormattableString flags) =>
        new(
            [.. ChildProcess.ToolCommand, .. Tool.Split($"train --transport {url} --run-id r --rank {rank}"), .. Tool.Split(flags)],
            ("NATS_USER", $"agent{rank}"),
            ("NATS_PASSWORD", NatsServer.Password(rank))
        );

    private static ToolResult[] OnThreads(int count, Func<int, ToolResult> run) => InProcessPeers.Run(count, peers => run(peers.Rank));
}
