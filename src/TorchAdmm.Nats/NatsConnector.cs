using System.Diagnostics;
using System.Security.Authentication;
using NATS.Client.Core;

namespace TorchAdmm.Nats;

/// <summary>Checks the options and opens a connection that keeps reconnecting.</summary>
internal static class NatsConnector
{
    private static readonly TimeSpan RetryInterval = TimeSpan.FromMilliseconds(200);

    public static async Task<NatsConnection> ConnectAsync(NatsPeerOptions options)
    {
        var settings = Settings(options);
        for (var clock = Stopwatch.StartNew(); ; await Task.Delay(RetryInterval).ConfigureAwait(false))
        {
            var connection = new NatsConnection(settings);
            try
            {
                await connection.ConnectAsync().ConfigureAwait(false);
                return connection;
            }
            catch (NatsException e)
            {
                await connection.DisposeAsync().ConfigureAwait(false);
                if (Refusal(e) is { } refusal)
                    throw new PeerException($"The NATS server at {settings.Url} {refusal}");
                if (clock.Elapsed >= options.ConnectTimeout)
                    throw new PeerException(
                        $"No NATS server answered at {settings.Url}: {e.GetBaseException().Message}. Check the address, and that it is running."
                    );
            }
        }
    }

    private static string? Refusal(Exception? failure) =>
        failure switch
        {
            null => null,
            NatsServerException { IsAuthError: true } =>
                "refused the credentials. Check NATS_USER and NATS_PASSWORD, NATS_TOKEN or NATS_CREDS.",
            AuthenticationException => $"failed the TLS handshake: {failure.Message.TrimEnd('.')}. Check NATS_CA, NATS_CERT and NATS_KEY.",
            NatsException when failure.Message.Contains("TLS", StringComparison.Ordinal) && failure.InnerException is null =>
                $"cannot be used: {failure.Message}.",
            _ => Refusal(failure.InnerException),
        };

    private static NatsOpts Settings(NatsPeerOptions options)
    {
        Require.Between(options.ConnectTimeout.TotalSeconds, 0, 86_400, nameof(options.ConnectTimeout));
        if (options.RunId is not { Length: >= 1 and <= 64 } || !options.RunId.All(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_'))
            throw new ArgumentException("The run id must be 1 to 64 letters, digits, hyphens and underscores.");
        if (options.Servers.Contains('@', StringComparison.Ordinal))
            throw new ArgumentException(
                "An address must not hold credentials, since addresses are logged. Put them in NATS_USER and NATS_PASSWORD, or NATS_TOKEN."
            );
        string[] servers = options.Servers.Split(',', StringSplitOptions.TrimEntries);
        if (
            !Array.TrueForAll(servers, server =>
                Uri.TryCreate(server, UriKind.Absolute, out var uri) && uri is { Scheme: "nats" or "tls", Host.Length: > 0 }
            )
        )
            throw new ArgumentException(
                "Each server must be an address such as nats://host:4222 or tls://host:4222, with commas between them."
            );

        static string? Variable(string name) => Environment.GetEnvironmentVariable(name) is { Length: > 0 } value ? value : null;
        static string? Existing(string? given, string variable) =>
            (given ?? Variable(variable)) is var path && (path is null || File.Exists(path))
                ? path
                : throw new FileNotFoundException($"There is no file {path}. Check {variable}.");
        var tls = new NatsTlsOpts
        {
            CaFile = Existing(options.CaFile, "NATS_CA"),
            CertFile = Existing(options.CertificateFile, "NATS_CERT"),
            KeyFile = Existing(options.KeyFile, "NATS_KEY"),
        };
        bool wantsTls =
            tls.CaFile is not null
            || tls.CertFile is not null
            || Array.Exists(servers, server => server.StartsWith("tls:", StringComparison.OrdinalIgnoreCase));
        return new()
        {
            Url = string.Join(',', servers),
            Name = $"torchadmm {options.RunId} {options.Rank}",
            NoRandomize = true,
            ReconnectWaitMin = RetryInterval,
            ReconnectWaitMax = 5 * RetryInterval,
            PingInterval = TimeSpan.FromSeconds(5),
            ConnectTimeout = TimeSpan.FromSeconds(5),
            TlsOpts = wantsTls ? tls with { Mode = TlsMode.Require } : tls,
            AuthOpts = new()
            {
                Username = Variable("NATS_USER"),
                Password = Variable("NATS_PASSWORD"),
                Token = Variable("NATS_TOKEN"),
                CredsFile = Existing(options.CredentialsFile, "NATS_CREDS"),
            },
        };
    }
}
