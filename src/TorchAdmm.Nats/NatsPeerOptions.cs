using Microsoft.Extensions.Logging;

namespace TorchAdmm.Nats;

/// <summary>
/// How to reach the other agents through NATS. Secrets are never options, so they cannot be logged: they come from files, or from
/// <c>NATS_USER</c> and <c>NATS_PASSWORD</c> or <c>NATS_TOKEN</c> in the environment.
/// </summary>
public sealed record NatsPeerOptions
{
    /// <summary>
    /// A <c>nats://</c>, <c>tls://</c>, <c>ws://</c> or <c>wss://</c> address, or several of one cluster with commas between them, for failover.
    /// </summary>
    public required string Servers { get; init; }

    /// <summary>Keeps this run apart from others on the same servers: 1 to 64 letters, digits, hyphens and underscores.</summary>
    public required string RunId { get; init; }

    /// <summary>This agent's number, from 0.</summary>
    public required int Rank { get; init; }

    /// <summary>The number of agents, from 1 to 65,535.</summary>
    public required int Agents { get; init; }

    /// <summary>A NATS <c>.creds</c> file. By default <c>NATS_CREDS</c>.</summary>
    public string? CredentialsFile { get; init; }

    /// <summary>A PEM file of the authorities to trust. By default <c>NATS_CA</c>, or else the system's.</summary>
    public string? CaFile { get; init; }

    /// <summary>A PEM file of this agent's certificate, for mutual TLS. By default <c>NATS_CERT</c>.</summary>
    public string? CertificateFile { get; init; }

    /// <summary>A PEM file of that certificate's key. By default <c>NATS_KEY</c>.</summary>
    public string? KeyFile { get; init; }

    /// <summary>
    /// A file of at least 32 random characters, which all sites share and the server must not have. Every message is then encrypted and
    /// authenticated with it. By default <c>TORCHADMM_SEAL_KEY</c>, and without either the server can read all.
    /// </summary>
    public string? SealKeyFile { get; init; }

    /// <summary>How long to keep trying to reach a server at the start. From 0 to one day; 30 s by default.</summary>
    public TimeSpan ConnectTimeout { get; init; } = TimeSpan.FromSeconds(30);

    /// <summary>
    /// Told when the connection is lost and regained, and of processes that are turned away. Without one, warnings go to standard error.
    /// </summary>
    public ILogger? Logger { get; init; }

    /// <summary>
    /// If true, the others do not see this process until it first sends. One that fails before that, as over a bad table, has then taken
    /// no message that its successor would miss.
    /// </summary>
    internal bool HidesUntilItSends { get; init; }

    /// <summary>Leaves out the addresses, in case one holds a password.</summary>
    public override string ToString() => $"agent {Rank} of {Agents} in run {RunId}";
}
