using System.Runtime.InteropServices;
using System.Text;
using TorchAdmm.Cli;

using var interrupted = new CancellationTokenSource();
using var onInterrupt = PosixSignalRegistration.Create(PosixSignal.SIGINT, Stop);
using var onTerminate = PosixSignalRegistration.Create(PosixSignal.SIGTERM, Stop);

// .NET greets a known terminal with a control sequence, and mpirun makes standard output a terminal even when it is piped on.
bool isInteractive = !Console.IsErrorRedirected;
if (!isInteractive)
    Environment.SetEnvironmentVariable("TERM", "dumb");
using var output = new StreamWriter(Console.OpenStandardOutput(), new UTF8Encoding(false));
return App.Run(args, new(output, Console.Error, isInteractive), interrupted.Token);

// The first signal lets training save a checkpoint. Any other ends the process as usual.
void Stop(PosixSignalContext signal)
{
    signal.Cancel = App.IsTraining && !interrupted.IsCancellationRequested;
    interrupted.Cancel();
}
