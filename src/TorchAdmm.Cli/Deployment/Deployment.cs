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
    public const string ServerConfiguration = "server/nats-server.conf";

    private const UnixFileMode Private = UnixFileMode.UserRead | UnixFileMode.UserWrite;

    /// <summary>Where the server's folder will be, if not where it is written.</summary>
    public string? ServerFolder { get; init; }

    public string Address =>
        $"{(OverWebSocket ? "wss" : "tls")}://{(Host.Contains(':', StringComparison.Ordinal) ? $"[{Host}]" : Host)}:{Port}";

    private string Interface =>
        IPAddress.TryParse(Host, out var address) && IPAddress.IsLoopback(address) ? Host
        : Host == "localhost" ? "127.0.0.1"
        : "0.0.0.0";

    public static string ShellWord(string word) =>
        word.Length > 0 && word.All(c => char.IsAsciiLetterOrDigit(c) || "-_./:=,%".Contains(c, StringComparison.Ordinal))
            ? word
            : $"'{word.Replace("'", "'\\''", StringComparison.Ordinal)}'";

    /// <summary>Makes the folder whole or not at all.</summary>
    public void Write(string folder, int days)
    {
        folder = Path.TrimEndingDirectorySeparator(Path.GetFullPath(folder));
        string draft = $"{folder}.{Guid.NewGuid():N}.tmp";
        using var authority = new CertificateAuthority($"TorchAdmm {Guid.NewGuid():N}", days);
        try
        {
            CreatePrivate(draft);
            WriteParty(Path.Combine(draft, "server"), authority, authority.ForServer(Host));
            WriteFile(Path.Combine(draft, ServerConfiguration), Configuration(ServerFolder ?? Path.Combine(folder, "server")), Private);
            string sealKey = Seal.NewKey();
            for (int rank = 0; rank < Sites; rank++)
            {
                string site = Path.Combine(draft, $"site-{rank}");
                WriteParty(site, authority, authority.ForSite($"site-{rank}"));
                WriteFile(Path.Combine(site, "seal.key"), sealKey, Private);
                WriteFile(Path.Combine(site, "train"), Script(rank), Private | UnixFileMode.UserExecute);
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

    private static void WriteParty(string folder, CertificateAuthority authority, (string Certificate, string Key) own)
    {
        CreatePrivate(folder);
        WriteFile(Path.Combine(folder, "ca.pem"), authority.Pem, Private);
        WriteFile(Path.Combine(folder, "cert.pem"), own.Certificate, Private);
        WriteFile(Path.Combine(folder, "key.pem"), own.Key, Private);
    }

    private static void CreatePrivate(string folder) =>
        _ = OperatingSystem.IsWindows()
            ? Directory.CreateDirectory(folder)
            : Directory.CreateDirectory(folder, Private | UnixFileMode.UserExecute);

    private static void WriteFile(string path, string text, UnixFileMode mode)
    {
        File.WriteAllText(path, text.ReplaceLineEndings("\n") + "\n");
        if (!OperatingSystem.IsWindows())
            File.SetUnixFileMode(path, mode);
    }

    private string Configuration(string folder)
    {
        // The server reads paths from wherever it is started, so they are absolute.
        string Quoted(string file) =>
            $"\"{Path.Combine(folder, file).Replace("\\", "\\\\", StringComparison.Ordinal).Replace("\"", "\\\"", StringComparison.Ordinal)}\"";
        string tls = $$"""
            tls {
              cert_file: {{Quoted("cert.pem")}}
              key_file: {{Quoted("key.pem")}}
              ca_file: {{Quoted("ca.pem")}}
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

    private string Script(int rank) =>
        $$"""
            #!/bin/sh
            # Trains as site {{rank}}. Give it --data TABLE, and --out DIR to keep the model. Keep this folder private: key.pem is the site's identity,
            # and seal.key keeps the server from reading its messages.
            here=$(CDPATH= cd -- "$(dirname -- "$0")" && pwd)
            export NATS_CA="$here/ca.pem" NATS_CERT="$here/cert.pem" NATS_KEY="$here/key.pem" TORCHADMM_SEAL_KEY="$here/seal.key"
            exec torchadmm train {{string.Join(' ', Flags(rank).Select(ShellWord))}} "$@"
            """;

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
