using Microsoft.Extensions.Logging;

namespace TorchAdmm.Tests;

/// <summary>A logger that keeps the warnings of all the agents that it is given to.</summary>
internal sealed class Heard : ILogger
{
    private readonly System.Collections.Concurrent.ConcurrentQueue<string> _warnings = new();

    public IReadOnlyCollection<string> Warnings => _warnings;

    public int CountOf(string text) => _warnings.Count(warning => warning.Contains(text, StringComparison.Ordinal));

    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel >= LogLevel.Warning;

    public void Log<TState>(
        LogLevel logLevel,
        EventId eventId,
        TState state,
        Exception? exception,
        Func<TState, Exception?, string> formatter
    ) => _warnings.Enqueue(formatter(state, exception));
}
