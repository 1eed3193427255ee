using System.CommandLine;
using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

internal sealed class TrainCommand : FlagSet
{
    private readonly ProblemFlags _problem;
    private readonly TrainingFlags _training;
    private readonly TransportFlags _transport;
    private readonly Option<Algorithm?> _algorithm;
    private readonly Option<string?> _compressor,
        _out;
    private readonly Option<int?> _checkpointEvery;
    private readonly Option<bool> _resume,
        _json;

    private TrainCommand(Command command)
        : base(command)
    {
        _problem = new(command);
        _algorithm = Choice("--algorithm", "The update rule. [catg]", Specs.Algorithms);
        _compressor = Text("--compressor", "HOW", $"{Specs.Compressors}. [top:1%]");
        _training = new(command);
        _transport = new(command);
        _out = Text("--out", "DIR", "Where to write the model, history.csv, report.html and checkpoints.");
        _checkpointEvery = Whole("--checkpoint-every", "Rounds between checkpoints. Ctrl-C saves one in any case.");
        _resume = Switch("--resume", "Carry on from the newest checkpoint in --out.");
        _json = Switch("--json", "Print one JSON object, and nothing else, on standard output.");
    }

    public static Command Create(Terminal terminal, CancellationToken cancellationToken)
    {
        var command = new Command("train", "Train one model across agents.");
        var train = new TrainCommand(command);
        command.SetAction(given => train.Run(given, terminal, cancellationToken));
        return command;
    }

    private static TrainingRun Train(
        Problem problem,
        TrainingOptions options,
        PeerGroup? peers,
        Terminal terminal,
        CancellationToken cancellationToken
    )
    {
        App.IsTraining = true;
        try
        {
            return peers?.Rank > 0
                ? problem.Train(options, peers, cancellationToken)
                : ProgressDisplay.While(terminal, progress =>
                    problem.Train(options with { Progress = progress }, peers, cancellationToken)
                );
        }
        catch (OperationCanceledException e) when (options.Checkpoints is { } checkpoints)
        {
            throw new OperationCanceledException($"{e.Message} A checkpoint is in {checkpoints.Directory}. Add --resume to carry on.", e);
        }
        finally
        {
            App.IsTraining = false;
        }
    }

    private static void Save(string folder, Problem problem, TrainingRun run, bool hasAllShards)
    {
        StoredModel.Save(folder, problem.Recipe, run.Model);
        AtomicFile.WriteText(Path.Combine(folder, "history.csv"), writer => RunSummary.WriteHistory(writer, run));
        Report.Save(Path.Combine(folder, "report.html"), run, hasAllShards ? problem.Data.Shards : null, problem.Recipe.Schema.Classes);
    }

    private void Run(ParseResult given, Terminal terminal, CancellationToken cancellationToken)
    {
        var options = Options(given, terminal);
        using var sites = _transport.Connect(given, _problem.Agents(given), options);
        if (sites is not null && _problem.Agents(given) is { } agents && agents != sites.Peers.Agents)
            throw new ArgumentException(
                $"--agents is {agents}, but the job has {sites.Peers.Agents} ranks. Leave it out, or start {agents} with mpirun -np."
            );

        string? folder = given.GetValue(_out),
            ownFolder = folder is null ? null : ProblemFlags.OwnPath(folder, sites);
        options = (options with { Checkpoints = Checkpoints(given, ownFolder) }).WithSavedSettings(
            CheckpointStore.NameOf(sites?.Peers.Rank)
        );
        using var problem = _problem.Load(given, options.Seed, terminal.Note, sites);
        (options, int tuningRounds) = _training.Settle(given, problem, options, terminal, cancellationToken);
        using var run = Train(problem, options, sites?.Peers, terminal, cancellationToken);

        // Agents may share a folder, so only the first writes to it, unless each has its own.
        bool isFirst = !(sites?.Peers.Rank > 0);
        if (isFirst && folder is not null)
            OutputFolder.WarnIfNoFont(terminal);
        if (ownFolder is not null && (isFirst || ownFolder != folder))
            Save(ownFolder, problem, run, hasAllShards: sites is null);
        if (isFirst && given.GetValue(_json))
            terminal.Output.WriteLine(RunSummary.Json(run, tuningRounds).ToJsonString());
        else if (isFirst)
            RunSummary.WriteText(terminal.Output, run);
        terminal.Output.Flush();
        sites?.Succeeded = true;
    }

    private TrainingOptions Options(ParseResult given, Terminal terminal)
    {
        var options = _training.Options(given, _problem, given.GetValue(_algorithm) ?? Algorithm.Catg, given.GetValue(_compressor));
        options = _transport.Apply(given, options) with { Seed = _problem.Seed(given), Logger = terminal };
        _training.RequireValuesApply(given, options);
        if (!_transport.IsLocal(given) && (_training.Tunes(given) || options.Faults is not null))
            throw new ArgumentException(
                "--tune and simulated faults need all agents in one process. Use them with --transport local, and reuse the printed settings."
            );

        // Settings are checked before the data is read, which can take a while.
        options.ValidateLoop();
        return options;
    }

    private CheckpointOptions? Checkpoints(ParseResult given, string? folder)
    {
        var (every, resume) = (given.GetValue(_checkpointEvery), given.GetValue(_resume));
        if (folder is null)
            return every is null && !resume
                ? null
                : throw new ArgumentException("Checkpoints are kept in the output folder. Add --out DIR.");
        OutputFolder.RequireWritable(folder);
        return new(Path.Combine(folder, "checkpoints")) { Every = every, Resume = resume };
    }
}
