using Microsoft.Extensions.Logging;

namespace TorchAdmm.Nats;

/// <summary>Stands in for the NATS client's log, which is the only place where it says why it could not open a socket.</summary>
internal sealed class ClientErrors : ILoggerFactory, ILogger
{
    public Exception? First { get; private set; }

    public Exception? Latest { get; private set; }

    /// <summary>The cause at the root of an error, to stand within a sentence.</summary>
    public static string Reason(Exception error) => error.GetBaseException().Message.TrimEnd('.');

    public void Log<TState>(
        LogLevel logLevel,
        EventId eventId,
        TState state,
        Exception? exception,
        Func<TState, Exception?, string> formatter
    )
    {
        First ??= exception;
        Latest = exception ?? Latest;
    }

    public bool IsEnabled(LogLevel logLevel) => logLevel >= LogLevel.Warning;

    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public ILogger CreateLogger(string categoryName) => this;

    public void AddProvider(ILoggerProvider provider) { }

    public void Dispose() { }
}
