using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using NATS.Client.Core;

namespace TorchAdmm.Nats;

/// <summary>Checks the options and the files that they name, and turns them into the client's.</summary>
internal static class NatsSettings
{
    public static TimeSpan RetryInterval { get; } = TimeSpan.FromMilliseconds(200);

    public static void RequireRunId(string? runId)
    {
        if (runId is not { Length: >= 1 and <= 64 } || !runId.All(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_'))
            throw new ArgumentException("The run id must be 1 to 64 letters, digits, hyphens and underscores.");
    }

    public static NatsOpts Of(NatsPeerOptions options)
    {
        Require.Between(options.ConnectTimeout.TotalSeconds, 0, 86_400, nameof(options.ConnectTimeout));
        RequireRunId(options.RunId);
        string[] servers = Addresses(options.Servers);
        return new()
        {
            Url = string.Join(',', servers),
            Name = $"torchadmm {options.RunId} {options.Rank}",
            NoRandomize = true,
            ReconnectWaitMin = RetryInterval,
            ReconnectWaitMax = 4 * RetryInterval,
            PingInterval = TimeSpan.FromSeconds(5),
            ConnectTimeout = TimeSpan.FromSeconds(5),

            // A server may refuse for a while, as when it restarts without its accounts. By default the client then gives up for good.
            IgnoreAuthErrorAbort = true,

            // Otherwise it subscribes to an inbox for replies, which we neither use nor allow.
            RequestReplyMode = NatsRequestReplyMode.SharedInbox,
            TlsOpts = Tls(options, servers),
            AuthOpts = new()
            {
                Username = Variable("NATS_USER"),
                Password = Variable("NATS_PASSWORD"),
                Token = Variable("NATS_TOKEN"),
                CredsFile = Checked(options.CredentialsFile, "NATS_CREDS", "a NATS .creds file, with a user's JWT and seed", IsCreds),
            },
        };
    }

    /// <summary>Null if messages are not to be sealed.</summary>
    public static byte[]? SealKey(NatsPeerOptions options)
    {
        static string KeyIn(string path) => File.ReadAllText(path).Trim();
        string kind = $"a key of at least {Seal.ShortestKey} random characters, as from openssl rand -base64 32";
        string? file = Checked(options.SealKeyFile, "TORCHADMM_SEAL_KEY", kind, path => KeyIn(path).Length >= Seal.ShortestKey);
        return file is null ? null : System.Text.Encoding.UTF8.GetBytes(KeyIn(file));
    }

    private static string[] Addresses(string list)
    {
        if (list.Contains('@', StringComparison.Ordinal))
            throw new ArgumentException(
                "An address must not hold credentials, since addresses are logged. Put them in NATS_USER and NATS_PASSWORD, or NATS_TOKEN."
            );
        string[] servers = list.Split(',', StringSplitOptions.TrimEntries);
        return Array.TrueForAll(servers, server =>
            Uri.TryCreate(server, UriKind.Absolute, out var uri) && uri is { Scheme: "nats" or "tls" or "ws" or "wss", Host.Length: > 0 }
        )
            ? servers
            : throw new ArgumentException(
                "Each server must be an address such as nats://host:4222, tls://host:4222 or wss://host, with commas between them."
            );
    }

    private static NatsTlsOpts Tls(NatsPeerOptions options, string[] servers)
    {
        string? key = Checked(options.KeyFile, "NATS_KEY", "a private key in PEM", path =>
            File.ReadAllText(path).Contains("PRIVATE KEY", StringComparison.Ordinal)
        );
        var tls = new NatsTlsOpts
        {
            CaFile = Checked(options.CaFile, "NATS_CA", "a certificate in PEM", path =>
                Loads(X509Certificate2.CreateFromPem(File.ReadAllText(path)))
            ),
            CertFile = Checked(options.CertificateFile, "NATS_CERT", "a certificate in PEM whose key is in NATS_KEY", path =>
                key is not null && Loads(X509Certificate2.CreateFromPemFile(path, key))
            ),
            KeyFile = key,
        };
        if (key is not null && tls.CertFile is null)
            throw new ArgumentException("NATS_KEY is set, but not NATS_CERT. Give the certificate too.");

        string[] schemes = [.. servers.Select(server => new Uri(server).Scheme)];
        bool wantsTls = tls.CaFile is not null || tls.CertFile is not null || schemes.Contains("tls") || schemes.Contains("wss");
        if (wantsTls && schemes.Contains("ws"))
            throw new ArgumentException("A ws:// address is not encrypted, but other settings ask for TLS. Use wss://.");
        return wantsTls ? tls with { Mode = TlsMode.Require } : tls;
    }

    private static bool Loads(X509Certificate2 certificate)
    {
        certificate.Dispose();
        return true;
    }

    private static bool IsCreds(string path)
    {
        string? After(string mark) =>
            File.ReadLines(path).SkipWhile(line => !line.Trim().StartsWith(mark, StringComparison.Ordinal)).ElementAtOrDefault(1);
        if (After("-----BEGIN NATS USER JWT-----")?.Split('.').Length != 3 || After("-----BEGIN USER NKEY SEED-----") is not { } seed)
            return false;
        NATS.NKeys.KeyPair.FromSeed(seed).Dispose();
        return true;
    }

    private static string? Variable(string name) => Environment.GetEnvironmentVariable(name) is { Length: > 0 } value ? value : null;

    private static string? Checked(string? given, string variable, string kind, Func<string, bool> isValid)
    {
        if ((given ?? Variable(variable)) is not { } path)
            return null;
        if (!File.Exists(path))
            throw new FileNotFoundException($"There is no file {path}. Check {variable}.");
        return new FileInfo(path).Length <= 10_000_000 && Passes(isValid, path)
            ? path
            : throw new InvalidDataException($"{path} is not {kind}. Check {variable}, or copy the file again.");
    }

    // The parser's own error is left out, in case it quotes a secret.
    private static bool Passes(Func<string, bool> isValid, string path)
    {
        try
        {
            return isValid(path);
        }
        catch (Exception e)
            when (e
                    is CryptographicException
                        or NATS.NKeys.NKeysException
                        or ArgumentException
                        or FormatException
                        or IndexOutOfRangeException
            )
        {
            return false;
        }
    }
}
