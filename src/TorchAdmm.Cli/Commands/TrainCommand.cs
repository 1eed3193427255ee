using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class TrainCommand : FlagSet
{
    private readonly ProblemFlags _problem;
    private readonly TrainingFlags _training;
    private readonly Option<Algorithm?> _algorithm;
    private readonly Option<string?> _compressor, _out;
    private readonly Option<int?> _checkpointEvery;
    private readonly Option<bool> _resume, _json;

    private TrainCommand(Command command)
        : base(command)
    {
        _out = Text("--out", "DIR", "Where to write the model, history.csv, report.html and checkpoints.");
        _checkpointEvery = Whole("--checkpoint-every", "Rounds between checkpoints. Ctrl-C saves one in any case.");
        _resume = Switch("--resume", "Carry on from the newest checkpoint in --out.");
        _json = Switch("--json", "Print one JSON object, and nothing else, on standard output.");
        _algorithm = Choice("--algorithm", "The update rule. [catg]", Specs.Algorithms);
        _compressor = Text("--compressor", "HOW", $"{Specs.Compressors}. [top:1%]");
        _problem = new(command);
        _training = new(command);
    }

    public static Command Create(Terminal terminal, CancellationToken cancellationToken)
    {
        var command = new Command("train", "Train one model across agents.");
        var train = new TrainCommand(command);
        command.SetAction(given => train.Run(given, terminal, cancellationToken));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal, CancellationToken cancellationToken)
    {
        string? folder = given.GetValue(_out);
        var options = _training.Options(given, _problem.IsPaper(given), given.GetValue(_algorithm) ?? Algorithm.Catg, given.GetValue(_compressor)) with
        {
            Seed = _problem.Seed(given),
            Checkpoints = Checkpoints(given, folder),
            Logger = terminal,
        };
        _training.RequireValuesApply(given, options);

        // Settings are checked before the data is read, which can take a while.
        options.ValidateLoop(Topology.MaxAgents);
        using var problem = _problem.Load(given, options.Seed, terminal.Note);
        using var run = Train(problem, options, null, terminal, cancellationToken);
        if (folder is not null)
        {
            StoredModel.Save(folder, problem.Recipe, run.Model);
            AtomicFile.WriteText(Path.Combine(folder, "history.csv"), writer => RunSummary.WriteHistory(writer, run));
        }

        if (given.GetValue(_json))
            terminal.Output.WriteLine(RunSummary.Json(run, 0).ToJsonString());
        else
            RunSummary.WriteText(terminal.Output, run);
    }

    private static TrainingRun Train(Problem problem, TrainingOptions options, PeerGroup? peers, Terminal terminal, CancellationToken cancellationToken)
    {
        try
        {
            return ProgressDisplay.While(terminal, progress => problem.Train(options with { Progress = progress }, peers, cancellationToken));
        }
        catch (OperationCanceledException e) when (options.Checkpoints is { } checkpoints)
        {
            throw new OperationCanceledException($"{e.Message} A checkpoint is in {checkpoints.Directory}. Add --resume to carry on.", e);
        }
    }

    private CheckpointOptions? Checkpoints(ParseResult given, string? folder)
    {
        var (every, resume) = (given.GetValue(_checkpointEvery), given.GetValue(_resume));
        if (folder is null)
            return every is null && !resume ? null : throw new ArgumentException("Checkpoints are kept in the output folder. Add --out DIR.");
        OutputFolder.RequireWritable(folder);
        return new(Path.Combine(folder, "checkpoints")) { Every = every, Resume = resume };
    }
}
