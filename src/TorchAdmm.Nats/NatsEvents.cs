using Microsoft.Extensions.Logging;

namespace TorchAdmm.Nats;

/// <summary>This transport's log events. Their names and numbers are part of the public contract.</summary>
internal static partial class NatsEvents
{
    [LoggerMessage(20, LogLevel.Warning, "Agent {Agent} lost its NATS server at {Server}, and keeps trying to reconnect.")]
    public static partial void LogDisconnected(this ILogger logger, int agent, string server);

    [LoggerMessage(21, LogLevel.Information, "Agent {Agent} has reconnected to a NATS server.")]
    public static partial void LogReconnected(this ILogger logger, int agent);

    [LoggerMessage(22, LogLevel.Warning, "Agent {Agent} turned away {Newcomer}, which also claims to be agent {Claimed}.")]
    public static partial void RivalRefused(this ILogger logger, int agent, string newcomer, int claimed);

    [LoggerMessage(23, LogLevel.Warning, "The NATS server now refuses the credentials of agent {Agent}, which keeps trying.")]
    public static partial void CredentialsRefused(this ILogger logger, int agent);

    [LoggerMessage(
        24,
        LogLevel.Warning,
        "Agent {Agent} cannot understand agent {Other}, whose packets are of version {Version}. Give all sites the same release of TorchAdmm."
    )]
    public static partial void OtherVersion(this ILogger logger, int agent, int other, int version);

    [LoggerMessage(25, LogLevel.Warning, "Agent {Agent} could not reconnect to {Server}: {Reason}.")]
    public static partial void ReconnectFailed(this ILogger logger, int agent, string server, string reason);

    [LoggerMessage(48, LogLevel.Warning, "{Trouble}")]
    public static partial void KeysDiffer(this ILogger logger, string trouble);
}
