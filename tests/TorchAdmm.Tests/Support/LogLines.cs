using System.Collections.Concurrent;
using Microsoft.Extensions.Logging;

namespace TorchAdmm.Tests;

/// <summary>Keeps the warnings that it is given.</summary>
internal sealed class LogLines : ILogger
{
    public ConcurrentQueue<string> Warnings { get; } = [];

    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel >= LogLevel.Warning;

    public void Log<TState>(
        LogLevel logLevel,
        EventId eventId,
        TState state,
        Exception? exception,
        Func<TState, Exception?, string> formatter
    ) => Warnings.Enqueue(formatter(state, exception));
}
