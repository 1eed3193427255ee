using System.Text;
using TorchAdmm.Cli;

using var interruption = new Interruption();
using var console = OperatingSystem.IsWindows() ? new WindowsConsole() : null;

// .NET greets a known terminal with a control sequence, and mpirun makes standard output a terminal even when it is piped on.
bool isInteractive = !Console.IsErrorRedirected;
if (!isInteractive)
    Environment.SetEnvironmentVariable("TERM", "dumb");
using var output = new StreamWriter(Console.OpenStandardOutput(), new UTF8Encoding(false));
return App.Run(args, new(output, Console.Error, isInteractive), interruption.Token);
