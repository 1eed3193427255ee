using System.Buffers.Text;
using System.Text;
using System.Text.Json;
using NATS.NKeys;
using static TorchAdmm.Tests.NatsServer;

namespace TorchAdmm.Tests;

[Trait("Speed", "Slow")]
public sealed class NatsConnectionTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeeding(NatsServer.Program)]
    public void Agents_fail_over_to_the_next_server_and_send_messages_beyond_the_window()
    {
        using NatsServer first = new(),
            second = new();
        using PeerGroup sender = Connect($"{first.Url},{second.Url}", 0),
            receiver = Connect($"{first.Url},{second.Url}", 1);

        Carries(sender, receiver);
        first.Kill();
        Carries(sender, receiver, 20_000_000);
    }

    [TheoryNeeding(NatsServer.Program)]
    [InlineData(0)]
    [InlineData(1)]
    public void A_reset_costs_little_more_than_the_bytes_in_flight(int slowEnd)
    {
        const int Size = 6_000_000;
        using var server = new NatsServer();
        using var path = new SlowPath(server.Port, megabits: 20);
        using PeerGroup sender = Connect(slowEnd == 0 ? path.Url : server.Url, 0),
            receiver = Connect(slowEnd == 1 ? path.Url : server.Url, 1);

        Carries(sender, receiver, Size, meanwhile: () =>
        {
            Assert.True(SpinWait.SpinUntil(() => path.Bytes > Size / 3, TimeSpan.FromSeconds(30)));
            path.Stall(TimeSpan.FromSeconds(2));
            path.Reset();
        });

        Assert.InRange(path.Bytes, Size, 1.2 * Size);
    }

    [FactNeeding(NatsServer.Program)]
    public void A_server_that_hangs_up_or_is_full_does_not_hide_the_next()
    {
        using var rude = new SlowPath(port: null);
        using NatsServer full = new("-c", _folder.Write("full.conf", "max_connections: 1")),
            healthy = new();
        using var occupant = Connect(full.Url, 0);

        using PeerGroup sender = Connect($"{rude.Url},{healthy.Url}", 0),
            receiver = Connect($"{full.Url},{rude.Url},{healthy.Url}", 1);

        Carries(sender, receiver);
        Toys.Says<PeerException>("is full", () => Connect(full.Url, 1, options => options with { ConnectTimeout = TimeSpan.Zero }));
    }

    [FactNeeding(NatsServer.Program)]
    public void A_server_that_refuses_everyone_for_a_while_is_outlasted()
    {
        string configuration = _folder.Write("server.conf", "");
        using var server = new NatsServer("-c", configuration);
        using PeerGroup sender = Connect(server.Url, 0),
            receiver = Connect(server.Url, 1);

        File.WriteAllText(configuration, Passwords);
        server.Restart();
        server.WaitToSay("authentication error", times: 6);
        File.WriteAllText(configuration, "");
        server.Restart();

        Carries(sender, receiver);
    }

    [FactNeeding(NatsServer.Program)]
    public void Passwords_and_tokens_admit_their_owners_alone_and_are_never_shown()
    {
        using NatsServer withUsers = new("-c", _folder.Write("users.conf", Passwords)),
            withToken = new("--auth", "the-token");
        static ToolResult Attempt(string url, int rank, string variable, string secret)
        {
            using var process = ChildProcess.OfTool(
                $"train --data synthetic --rounds 5 --transport {url} --run-id r --agents {rank + 1} --rank {rank}",
                ("NATS_USER", variable == "NATS_TOKEN" ? "" : "agent0"),
                (variable, secret)
            );
            var result = process.WaitForExit();
            result.NeverSaid(secret);
            return result;
        }

        Attempt(withUsers.Url, 0, "NATS_PASSWORD", "not-the-secret").Failed(1, "refused the credentials");
        Attempt(withUsers.Url, 1, "NATS_PASSWORD", Password(0)).Failed(1, "act as agent 1");
        Attempt(withToken.Url, 0, "NATS_TOKEN", "the-token").Succeeded();
        Attempt(withToken.Url, 0, "NATS_TOKEN", "another-token").Failed(1, "refused the credentials");
        Attempt($"nats://agent0:hunter2@127.0.0.1:{withUsers.Port}", 0, "NATS_PASSWORD", "hunter2").Failed(2, "must not hold credentials");
    }

    [FactNeeding(NatsServer.Program)]
    public void A_creds_file_admits_its_user_and_a_malformed_one_is_named()
    {
        using KeyPair @operator = KeyPair.CreatePair(PrefixByte.Operator),
            account = KeyPair.CreatePair(PrefixByte.Account),
            stranger = KeyPair.CreatePair(PrefixByte.Account),
            user = KeyPair.CreatePair(PrefixByte.User);
        var limits = new
        {
            subs = -1,
            conn = -1,
            data = -1,
            payload = -1,
        };
        using var server = new NatsServer(
            "-c",
            _folder.Write(
                "server.conf",
                $$"""
                operator: "{{Jwt(@operator, @operator, new { type = "operator", version = 2 })}}"
                resolver: MEMORY
                resolver_preload: { {{account.GetPublicKey()}}: "{{Jwt(
                    @operator,
                    account,
                    new
                    {
                        type = "account",
                        version = 2,
                        limits,
                    }
                )}}" }
                """
            )
        );
        string Creds(KeyPair issuer) =>
            $"""
                -----BEGIN NATS USER JWT-----
                {Jwt(
                    issuer,
                    user,
                    new
                    {
                        type = "user",
                        version = 2,
                        subs = -1,
                        data = -1,
                        payload = -1,
                    }
                )}
                ------END NATS USER JWT------
                -----BEGIN USER NKEY SEED-----
                {user.GetSeed()}
                ------END USER NKEY SEED------
                """;
        PeerGroup With(string creds, int rank = 0) =>
            Connect(server.Url, rank, options => options with { CredentialsFile = _folder.Write($"{rank}.creds", creds) });

        Toys.Says<PeerException>("refused the credentials", () => With(Creds(stranger)));
        Assert.All(
            ["", Creds(account)[..60], Creds(account).Replace(user.GetSeed(), user.GetSeed()[..^5], StringComparison.Ordinal)],
            text => Toys.Says<InvalidDataException>("0.creds is not a NATS .creds file", () => With(text))
        );
        using PeerGroup sender = With(Creds(account)),
            receiver = With(Creds(account), 1);
        Carries(sender, receiver);
    }

    [FactNeeding(NatsServer.Program)]
    public void Plain_websockets_carry_large_messages_but_not_where_tls_was_asked_for()
    {
        int port = FreePort();
        using var server = new NatsServer("-c", _folder.Write("ws.conf", $"websocket {{ host: 127.0.0.1, port: {port}, no_tls: true }}"));
        using PeerGroup sender = Connect($"ws://127.0.0.1:{port}", 0),
            receiver = Connect(server.Url, 1);

        Carries(sender, receiver, 3_000_000);
        Carries(receiver, sender, 3_000_000);
        Toys.Says<ArgumentException>("not encrypted", () => Connect($"ws://127.0.0.1:{port},tls://127.0.0.1:{server.Port}", 0));
    }

    private static string Jwt(KeyPair issuer, KeyPair subject, object nats)
    {
        static string Encoded(object part) => Base64Url.EncodeToString(JsonSerializer.SerializeToUtf8Bytes(part));
        string signed =
            $"{Encoded(new { typ = "JWT", alg = "ed25519-nkey" })}.{Encoded(new { iss = issuer.GetPublicKey(), sub = subject.GetPublicKey(), iat = 1, nats })}";
        byte[] signature = new byte[64];
        issuer.Sign(Encoding.ASCII.GetBytes(signed), signature);
        return $"{signed}.{Base64Url.EncodeToString(signature)}";
    }
}
