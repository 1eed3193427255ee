using System.Runtime.Versioning;
using NATS.Client.Core;

namespace TorchAdmm.Tests;

[Trait("Speed", "Slow")]
[UnsupportedOSPlatform("windows")]
public sealed class DeployTests : IDisposable
{
    private const UnixFileMode OwnersAlone = UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute;

    private readonly TempFolder _folder = new();
    private readonly int _port = NatsServer.FreePort();

    private string Root => _folder["it's \"here\""];

    public void Dispose() => _folder.Dispose();

    [TheoryNeeding(NatsServer.Program)]
    [InlineData("")]
    [InlineData("--websocket")]
    public void Three_sites_train_with_two_commands_at_the_server_and_one_at_each(string flags)
    {
        string[] rows = File.ReadAllLines(Repository.BreastCancer);
        File.SetUnixFileMode(
            _folder.Write("torchadmm", $"#!/bin/sh\nexec '{string.Join("' '", ChildProcess.ToolCommand)}' \"$@\"\n"),
            OwnersAlone
        );
        using var server = Deploy(flags);

        using var sites = new Fleet(
            Enumerable
                .Range(0, 3)
                .Select(rank =>
                {
                    string table = _folder.Write(
                        $"table{rank}.csv",
                        string.Join('\n', rows.Where((_, row) => row == 0 || row % 3 == rank))
                    );

                    // The script is short for the command.
                    string site = Path.Combine(Root, $"site-{rank}");
                    string[] start = rank == 0 ? [Path.Combine(site, "train")] : [.. ChildProcess.ToolCommand, "train", "--site", site];
                    return new ChildProcess(
                        [.. start, "--data", table, "--json"],
                        ("PATH", $"{_folder.Path}:{Environment.GetEnvironmentVariable("PATH")}")
                    );
                })
        );

        Assert.All(sites.WaitForExit(), result =>
        {
            Assert.Equal([0, 1, 2], result.Ranks("agents_covered"));
            Assert.InRange(result["test_accuracy"], 0.92, 1);
            Assert.Equal(300, result["rounds"]);
        });
        Assert.All(Directory.GetFileSystemEntries(Root, "*", SearchOption.AllDirectories), path =>
            Assert.Equal(default, File.GetUnixFileMode(path) & ~OwnersAlone)
        );
    }

    [TheoryNeeding(NatsServer.Program)]
    [InlineData("", "tls")]
    [InlineData("--websocket", "wss")]
    public void A_site_needs_its_own_certificate_and_the_deployments_authority(string flags, string scheme)
    {
        using var server = Deploy(flags);
        Tool.Run($"deploy --sites 1 --host 127.0.0.1 --out {_folder["other"]}").Succeeded();
        string own = Path.Combine(Root, "site-0"),
            other = _folder["other/site-0"];
        void Connect(int rank, string trusted, string? identity) =>
            NatsServer
                .Connect($"{scheme}://127.0.0.1:{_port}", rank, options =>
                    options with
                    {
                        CaFile = Path.Combine(trusted, "ca.pem"),
                        CertificateFile = identity is null ? null : Path.Combine(identity, "cert.pem"),
                        KeyFile = identity is null ? null : Path.Combine(identity, "key.pem"),
                        ConnectTimeout = TimeSpan.Zero,
                    }
                )
                .Dispose();

        Connect(0, own, own);
        Toys.Says<PeerException>("act as agent 1", () => Connect(1, own, own));
        Toys.Says<PeerException>("NATS_CA", () => Connect(0, other, own));
        Toys.Says<PeerException>("NATS_CERT", () => Connect(0, own, null));
        Toys.Says<PeerException>("NATS_CERT", () => Connect(0, own, other));
    }

    [FactNeeding(NatsServer.Program)]
    public async Task A_site_can_neither_forge_nor_eavesdrop()
    {
        using var server = Deploy("");
        string Own(string name) => Path.Combine(Root, "site-0", name);
        await using var client = new NatsConnection(
            new()
            {
                Url = $"tls://127.0.0.1:{_port}",
                TlsOpts = new()
                {
                    CaFile = Own("ca.pem"),
                    CertFile = Own("cert.pem"),
                    KeyFile = Own("key.pem"),
                },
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

    [Theory]
    [InlineData("--sites 0 --host a", "--sites must be")]
    [InlineData("--sites 3 --host tls://a:4222", "--host must be")]
    [InlineData("--sites 3 --host a --run-id a.b", "The run id")]
    [InlineData("--sites 3 --host a -- --rounds many", "--rounds")]
    [InlineData("--sites 3 --host a -- --mode tolerant --min-agents 4", "in [1, 3]")]
    public void Bad_input_writes_nothing(string flags, string complaint)
    {
        Tool.Run($"deploy --out {Root} {flags}").Failed(2, complaint);
        Assert.Empty(Directory.GetFileSystemEntries(_folder.Path));
    }

    [Fact]
    public void Keys_are_never_overwritten()
    {
        Tool.Run($"deploy --out {Root} --sites 1 --host a").Succeeded();
        Tool.Run($"deploy --out {Root} --sites 1 --host a").Failed(2, "is not empty");
    }

    private ChildProcess Deploy(string flags)
    {
        Tool.Run($"deploy --sites 3 --host 127.0.0.1 --port {_port} --out {Root} {flags} -- --model logistic --rounds 300").Succeeded();
        var server = new ChildProcess([ChildProcess.Find(NatsServer.Program)!, "-c", Path.Combine(Root, "server", "nats-server.conf")]);
        server.WaitToSay("Server is ready");
        return server;
    }
}
