using System.Runtime.InteropServices;
using System.Text;
using TorchAdmm.Cli;

using var interrupted = new CancellationTokenSource();
using var onInterrupt = PosixSignalRegistration.Create(PosixSignal.SIGINT, Stop);
using var onTerminate = PosixSignalRegistration.Create(PosixSignal.SIGTERM, Stop);
using var output = new StreamWriter(Console.OpenStandardOutput(), new UTF8Encoding(false));
return App.Run(args, new(output, Console.Error, IsInteractive: !Console.IsErrorRedirected), interrupted.Token);

// The first signal lets training save a checkpoint. Any other ends the process as usual.
void Stop(PosixSignalContext signal)
{
    signal.Cancel = App.IsTraining && !interrupted.IsCancellationRequested;
    interrupted.Cancel();
}
