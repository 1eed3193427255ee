using System.Net;
using TorchAdmm.Nats;

namespace TorchAdmm.Cli;

/// <summary>A NATS server and its sites. Each site proves who it is by a certificate, and can speak and listen only as that agent.</summary>
/// <param name="Sites">How many there are.</param>
/// <param name="Host">The name or address by which they reach the server.</param>
/// <param name="Port">The port on which they reach it.</param>
/// <param name="OverWebSocket">Whether that is by <c>wss://</c>.</param>
/// <param name="RunId">The name of the run.</param>
/// <param name="TrainFlags">What every site passes to <c>train</c>.</param>
internal sealed record Deployment(int Sites, string Host, int Port, bool OverWebSocket, string RunId, IReadOnlyList<string> TrainFlags)
{
    public const string ServerConfiguration = "nats-server.conf";

    /// <summary>Where the server's folder will be, if not where it is written.</summary>
    public string? ServerFolder { get; init; }

    public string Address =>
        $"{(OverWebSocket ? "wss" : "tls")}://{(Host.Contains(':', StringComparison.Ordinal) ? $"[{Host}]" : Host)}:{Port}";

    private string Interface =>
        IPAddress.TryParse(Host, out var address) && IPAddress.IsLoopback(address) ? Host
        : Host == "localhost" ? "127.0.0.1"
        : "0.0.0.0";

    /// <summary>Makes the folder whole or not at all.</summary>
    public void Write(string folder, int days)
    {
        folder = Path.TrimEndingDirectorySeparator(Path.GetFullPath(folder));
        string draft = $"{folder}.{Guid.NewGuid():N}.tmp";
        using var authority = new CertificateAuthority($"TorchAdmm {Guid.NewGuid():N}", days);
        try
        {
            var all = new PrivateFolder(draft);
            var server = WithIdentity(all.Within("server"), authority, authority.ForServer(Host));
            server.Write(ServerConfiguration, Configuration(ServerFolder ?? Path.Combine(folder, "server")));
            string sealKey = Seal.NewKey();
            for (int rank = 0; rank < Sites; rank++)
            {
                var site = WithIdentity(all.Within($"site-{rank}"), authority, authority.ForSite($"site-{rank}"));
                SiteFolder.Fill(site, sealKey, Flags(rank));
            }

            if (Directory.Exists(folder))
                Directory.Delete(folder, recursive: false);
            Directory.Move(draft, folder);
        }
        finally
        {
            if (Directory.Exists(draft))
                Directory.Delete(draft, recursive: true);
        }
    }

    private static PrivateFolder WithIdentity(PrivateFolder folder, CertificateAuthority authority, (string Certificate, string Key) own)
    {
        folder.Write(SiteFolder.Authority, authority.Pem);
        folder.Write(SiteFolder.Certificate, own.Certificate);
        folder.Write(SiteFolder.Key, own.Key);
        return folder;
    }

    private string Configuration(string folder)
    {
        // The server reads paths from wherever it is started, so they are absolute. It may run on another system, and all take a slash.
        string escaped = folder.Replace("\\", "\\\\", StringComparison.Ordinal).Replace("\"", "\\\"", StringComparison.Ordinal);
        string Quoted(string file) => $"\"{escaped}/{file}\"";
        string tls = $$"""
            tls {
              cert_file: {{Quoted(SiteFolder.Certificate)}}
              key_file: {{Quoted(SiteFolder.Key)}}
              ca_file: {{Quoted(SiteFolder.Authority)}}
              verify_and_map: true
              timeout: 10
            }
            """;
        string listening = $"host: \"{Interface}\"\nport: {Port}\n{tls}";
        var users = Enumerable
            .Range(0, Sites)
            .Select(rank =>
                $$"""    { user: "CN=site-{{rank}}", permissions: { publish: "torchadmm.*.*.{{rank}}", subscribe: "torchadmm.*.{{rank}}.*" } }"""
            );
        return $$"""
            # A site is known by its certificate. Agent i writes to agent j on torchadmm.RUN.j.i, so it can act only as itself.

            {{(
                OverWebSocket
                    ? $"host: 127.0.0.1\nport: -1\n{tls}\n\nwebsocket {{\n  {listening.ReplaceLineEndings("\n  ")}\n}}"
                    : listening
            )}}

            write_deadline: "60s"

            authorization {
              timeout: 10
              users = [
            {{string.Join('\n', users)}}
              ]
            }
            """;
    }

    public string[] Flags(int rank) =>
        [
            "--transport",
            Address,
            "--run-id",
            RunId,
            "--agents",
            $"{Sites}",
            "--rank",
            $"{rank}",
            "--partition",
            Specs.OwnTable,
            .. TrainFlags,
        ];
}
