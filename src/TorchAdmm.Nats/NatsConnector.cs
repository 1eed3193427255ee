using System.Diagnostics;
using System.Net.Sockets;
using System.Security.Authentication;
using NATS.Client.Core;

namespace TorchAdmm.Nats;

/// <summary>Opens a connection that keeps reconnecting, or says why no server would have it.</summary>
internal static class NatsConnector
{
    private const string WantsCertificate = "wants a TLS client certificate that it trusts. Check NATS_CERT and NATS_KEY.";
    private const string HangUpCauses = " A server that hangs up is full, or wants a client certificate that it trusts in NATS_CERT.";

    public static async Task<(NatsConnection Connection, ClientErrors Errors)> ConnectAsync(NatsPeerOptions options)
    {
        var settings = NatsSettings.Of(options);
        string[] servers = settings.Url.Split(',');
        for (var clock = Stopwatch.StartNew(); ; await Task.Delay(NatsSettings.RetryInterval).ConfigureAwait(false))
        {
            // The client gives up at the first server that takes its call and then fails, so each gets a turn at the front.
            List<(string Server, Exception Cause, string? Refusal)> failures = [];
            foreach (var (first, server) in servers.Index())
            {
                var errors = new ClientErrors();
                var connection = new NatsConnection(
                    settings with
                    {
                        Url = string.Join(',', [.. servers[first..], .. servers[..first]]),
                        LoggerFactory = errors,
                    }
                );
                try
                {
                    await connection.ConnectAsync().ConfigureAwait(false);
                    return (connection, errors);
                }
                catch (NatsException e)
                {
                    failures.Add((server, errors.First ?? e, Refusal(e) ?? Refusal(errors.First) ?? RefusalOfCertificate(connection, e)));
                    await connection.DisposeAsync().ConfigureAwait(false);
                }
            }

            if (failures.Find(failure => failure.Refusal is not null).Refusal is { } refusal)
                throw new PeerException($"The NATS server at {settings.Url} {refusal}");
            if (clock.Elapsed >= options.ConnectTimeout)
            {
                var causes = failures.Select(failure => $"{failure.Server}: {ClientErrors.Reason(failure.Cause)}");
                throw new PeerException(
                    $"No NATS server answered at {string.Join("; ", causes)}. Check the address, and that it is running."
                        + (failures.Exists(failure => HungUp(failure.Cause)) ? HangUpCauses : "")
                );
            }
        }
    }

    private static bool HungUp(Exception cause) =>
        cause.GetBaseException()
            is not (TimeoutException or SocketException { SocketErrorCode: not (SocketError.ConnectionReset or SocketError.Shutdown) });

    private static string? Refusal(Exception? failure) =>
        failure switch
        {
            null => null,
            NatsServerException { IsAuthError: true } =>
                "refused the credentials. Check NATS_USER and NATS_PASSWORD, NATS_TOKEN, NATS_CREDS or NATS_CERT.",
            AuthenticationException => $"failed the TLS handshake: {failure.Message.TrimEnd('.')}. Check NATS_CA, NATS_CERT and NATS_KEY.",
            NatsException when failure.Message.Contains("TLS", StringComparison.Ordinal) && failure.InnerException is null =>
                $"cannot be used: {failure.Message}.",
            System.Security.Cryptography.CryptographicException when failure.Message.Contains("alert", StringComparison.Ordinal) =>
                WantsCertificate,
            _ => Refusal(failure.InnerException),
        };

    // Under TLS 1.3 the handshake seems to succeed, and the server then hangs up without a word.
    private static string? RefusalOfCertificate(NatsConnection connection, NatsException failure) =>
        connection.ServerInfo is { TlsVerify: true }
        && connection.Opts.TlsOpts.CertFile is null
        && failure.InnerException is not NatsServerException
            ? WantsCertificate
            : null;
}
