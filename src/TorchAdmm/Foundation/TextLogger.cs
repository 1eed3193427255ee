using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>A logger that needs only each event's text.</summary>
/// <param name="lowest">Events below this level are left out.</param>
internal abstract class TextLogger(LogLevel lowest) : ILogger
{
    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel >= lowest;

    public void Log<TState>(
        LogLevel logLevel,
        EventId eventId,
        TState state,
        Exception? exception,
        Func<TState, Exception?, string> formatter
    )
    {
        if (IsEnabled(logLevel))
            Write(logLevel, eventId, formatter(state, exception));
    }

    protected abstract void Write(LogLevel level, EventId kind, string text);
}
