using System.Runtime.InteropServices;

namespace TorchAdmm.Cli;

/// <summary>Turns the first signal into a cancellation, so that training can save a checkpoint. Any other ends the process as usual.</summary>
internal sealed class Interruption : IDisposable
{
    /// <summary>Windows gives a process five seconds when its window is closed.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(4.5);

    private readonly CancellationTokenSource _source = new();
    private readonly TaskCompletionSource _ended = new();
    private readonly PosixSignalRegistration[] _registrations;

    public Interruption()
    {
        // On Windows these four stand for Ctrl+C, a shutdown, Ctrl+Break and a closed window.
        PosixSignal[] signals = OperatingSystem.IsWindows()
            ? [PosixSignal.SIGINT, PosixSignal.SIGTERM, PosixSignal.SIGQUIT, PosixSignal.SIGHUP]
            : [PosixSignal.SIGINT, PosixSignal.SIGTERM];
        _registrations = Array.ConvertAll(signals, signal => PosixSignalRegistration.Create(signal, Stop));
    }

    public CancellationToken Token => _source.Token;

    public void Dispose()
    {
        _ended.TrySetResult();
        Array.ForEach(_registrations, registration => registration.Dispose());
        _source.Dispose();
    }

    private void Stop(PosixSignalContext context)
    {
        context.Cancel = App.IsTraining && !_source.IsCancellationRequested;
        _source.Cancel();

        // Windows does not let these two be refused, and ends the process once the handler returns.
        if (context.Cancel && OperatingSystem.IsWindows() && context.Signal is PosixSignal.SIGTERM or PosixSignal.SIGHUP)
            _ended.Task.Wait(Grace);
    }
}
