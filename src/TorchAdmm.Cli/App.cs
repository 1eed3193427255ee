using System.CommandLine;
using System.Globalization;
using System.Runtime.InteropServices;

namespace TorchAdmm.Cli;

/// <summary>Parses the arguments, runs a command, and turns its failure into a line and an exit status.</summary>
internal static class App
{
    private const int RunFailed = 1;
    private const int BadInput = 2;

    /// <summary>Whether a run is under way that will notice cancellation.</summary>
    public static bool IsTraining { get; set; }

    public static int Run(string[] arguments, Terminal terminal, CancellationToken cancellationToken = default)
    {
        CultureInfo.CurrentCulture = CultureInfo.InvariantCulture;
        var root = new Command("torchadmm", "Decentralised training: agents keep their data and send about 1% of the numbers.")
        {
            new System.CommandLine.Help.HelpOption { Recursive = true, Action = new GroupedHelp() },
            new VersionOption(),
            TrainCommand.Create(terminal, cancellationToken),
            PredictCommand.Create(terminal),
            EvaluateCommand.Create(terminal),
            ExportCommand.Create(),
            GenerateCommand.Create(terminal),
            CompareCommand.Create(terminal, cancellationToken),
            DeployCommand.Create(terminal),
            PaperCommand.Create(terminal, cancellationToken),
        };
        var parsed = root.Parse(arguments.Length == 0 ? ["--help"] : arguments, new() { ResponseFileTokenReplacer = null });
        try
        {
            if (parsed.Action is System.CommandLine.Invocation.ParseErrorAction)
            {
                string problem = parsed.UnmatchedTokens is [var unknown, ..]
                    ? $"'{unknown}' is not a known command or flag."
                    : parsed.Errors[0].Message;
                string command = parsed.CommandResult.Command == root ? "" : parsed.CommandResult.Command.Name + " ";
                throw new ArgumentException($"{problem} See torchadmm {command}--help.");
            }

            return parsed.Invoke(
                new()
                {
                    EnableDefaultExceptionHandler = false,
                    Output = terminal.Output,
                    Error = terminal.Error,
                }
            );
        }
        catch (Exception failure) when (StatusOf(failure) is int status)
        {
            terminal.Note("error: " + Explain(failure, parsed.CommandResult.Command) + HowToResume(failure));
            return status;
        }
        finally
        {
            terminal.Output.Flush();
        }
    }

    private static int? StatusOf(Exception failure) =>
        failure switch
        {
            ArgumentException or InvalidDataException or InsufficientMemoryException or NotSupportedException => BadInput,
            FileNotFoundException or DirectoryNotFoundException or UnauthorizedAccessException or BudgetSpentException => BadInput,
            DivergenceException
            or PeerException
            or TooFewAgentsException
            or OperationCanceledException
            or DllNotFoundException
            or IOException
            or ExternalException => RunFailed,
            _ => null,
        };

    private static string HowToResume(Exception failure) =>
        failure.Data[CheckpointStore.ResumableFrom] is string folder ? $" A checkpoint is in {folder}. Add --resume to carry on." : "";

    // The library names a setting as a property, such as LearningRate. Here it is a flag.
    private static string Explain(Exception failure, Command command)
    {
        if (failure is DivergenceException)
            return failure.Message.Replace("the learning rate", "the learning rate (--lr)", StringComparison.Ordinal);
        if (failure is PeerException)
            return failure.Message.Replace("the least number of agents", "--min-agents", StringComparison.Ordinal);
        if (failure is not ArgumentException { ParamName: { } setting })
            return failure.Message.Split("\nException raised from")[0];

        string message = failure.Message.Replace($" (Parameter '{setting}')", "", StringComparison.Ordinal);
        string flag = setting switch
        {
            "LearningRate" => "--lr",
            "BatchSize" => "--batch",
            "ClipNorm" => "--clip",
            _ => command
                .Options.FirstOrDefault(option =>
                    option.Name.Replace("-", "", StringComparison.Ordinal).Equals(setting, StringComparison.OrdinalIgnoreCase)
                )
                ?.Name
                ?? setting,
        };
        return message.StartsWith(setting, StringComparison.Ordinal) ? flag + message[setting.Length..] : message;
    }
}
