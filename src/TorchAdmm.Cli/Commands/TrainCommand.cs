using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class TrainCommand : FlagSet
{
    private readonly ProblemFlags _problem;
    private readonly TrainingFlags _training;
    private readonly TransportFlags _transport;
    private readonly PrivacyFlags _privacy;
    private readonly Option<Algorithm?> _algorithm;
    private readonly Option<string?> _compressor;
    private readonly Option<string?> _out;
    private readonly Option<int?> _checkpointEvery;
    private readonly Option<bool> _resume;
    private readonly Option<bool> _alone;
    private readonly Option<bool> _dryRun;
    private readonly Option<bool> _json;

    private TrainCommand(Command command)
        : base(command)
    {
        _problem = new(command);
        _algorithm = Choice(
            "--algorithm",
            "The update rule: Compressed ADMM-Tracking Gradient, the same uncompressed, or a rival. [catg]",
            Specs.Algorithms
        );
        _compressor = Text("--compressor", "HOW", $"What a message holds: {Specs.Compressors}. [top:1%, the largest 1% of the numbers]");
        _training = new(command);
        _transport = new(command);
        _privacy = new(command);
        _dryRun = Switch("--dry-run", "Print what this table would send to other sites before training, and send nothing.");
        _out = Text("--out", "DIR", "Where to write the model, summary.json, history.csv, report.html and checkpoints.");
        _checkpointEvery = Whole("--checkpoint-every", "Rounds between checkpoints. Ctrl-C saves one in any case. [by the clock]");
        _resume = Switch("--resume", "Carry on from the newest checkpoint in --out.");
        _alone = Switch("--alone", "Also train each agent by itself, and report its test scores beside the shared model's.");
        _json = Switch("--json", "Print one JSON object, and nothing else, on standard output.");
    }

    public static Command Create(Terminal terminal, CancellationToken cancellationToken)
    {
        var command = new Command("train", "Train one model across agents.");
        var train = new TrainCommand(command);
        command.SetAction(given => train.Run(train.WithFlagsOfSite(given), terminal, cancellationToken));
        return command;
    }

    /// <summary>Refuses flags that could not train, as far as that is known without the data.</summary>
    public static void RequireValid(string[] flags, Terminal terminal)
    {
        var command = new Command("train");
        var train = new TrainCommand(command);
        var given = Parse(command, flags);
        train.Options(given, terminal).FaultTolerance?.Validate(train._problem.Agents(given) ?? Topology.MaxAgents);
    }

    private static ParseResult Parse(Command command, string[] arguments)
    {
        var given = command.Parse(arguments, new() { ResponseFileTokenReplacer = null });
        return given.Errors is [var error, ..] ? throw new ArgumentException($"{error.Message} See torchadmm train --help.") : given;
    }

    /// <summary>Returns the run, and the error to end with once it is saved if too few agents were left.</summary>
    private static (TrainingRun Run, string? Shortfall) Train(
        Problem problem,
        TrainingOptions options,
        Sites? sites,
        Terminal terminal,
        CancellationToken cancellationToken
    )
    {
        TrainingRun With(Action<TrainingProgress>? progress) =>
            problem.Train(options with { Progress = progress, Agreements = sites?.Agreements ?? [] }, sites?.Peers, cancellationToken);
        App.IsTraining = true;
        try
        {
            return (sites is { Reports: false } ? With(null) : ProgressDisplay.While(terminal, sites?.Peers, With), null);
        }
        catch (TooFewAgentsException e)
        {
            return (e.Run, e.Message);
        }
        catch
        {
            App.IsTraining = false;
            throw;
        }
    }

    private static Gains MeasureGains(
        Problem problem,
        TrainingRun run,
        TrainingOptions options,
        Sites? sites,
        Terminal terminal,
        CancellationToken cancellationToken
    )
    {
        Action<string> note = sites is { Reports: false } ? _ => { } : terminal.Note;
        var own = Gains.Measure(problem, run, options, note, cancellationToken);

        // Under MPI one rank speaks for all, unless each must keep its scores at home.
        return sites is { RunId: null } && options.Privacy is null ? own.WithOthers(sites, problem.Topology, terminal.Note) : own;
    }

    private static string Typed(ParseResult given) =>
        string.Join(' ', given.Tokens.Select(token => Shell.Word(token.Value)).Prepend("torchadmm"));

    private void Run(ParseResult given, Terminal terminal, CancellationToken cancellationToken)
    {
        var started = DateTime.UtcNow;
        var options = Options(given, terminal);
        if (given.GetValue(_dryRun))
        {
            RunDry(given, options, terminal);
            return;
        }

        using var sites = _transport.Connect(given, _problem.Agents(given), options);
        if (sites is not null && _problem.Agents(given) is { } agents && agents != sites.Peers.Agents)
            throw new ArgumentException(
                $"--agents is {agents}, but the job has {sites.Peers.Agents} ranks. Leave it out, or start {agents} with mpirun -np."
            );

        string? folder = given.GetValue(_out) is { } path ? ProblemFlags.OwnPath(path, sites?.Peers.Rank) : null;
        if (folder is null && sites is { Reports: true })
            terminal.Note("warning: Without --out, this agent keeps no model and no checkpoint, so it could not be resumed.");
        (options, var saved) = WithCheckpoints(given, options, folder, sites);
        sites?.Prepare(options, saved);
        using var ledger = PrivateRun.OpenLedger(options, sites?.Peers.Rank, saved);
        options = options with { OpenedLedger = ledger };
        using var problem = Load(
            given,
            new(options.Seed, terminal.Note)
            {
                Sites = sites,
                Saved = saved,
                Ledger = ledger,
            }
        );
        if (given.GetValue(_alone))
            Gains.RequireTestRows(problem);
        if (_transport.MeasuresLink(given))
            options = options with { Link = problem.MeasureLink(options, sites!.Peers, cancellationToken) };
        (options, int tuningRounds) = _training.Settle(given, problem, options, saved, terminal, cancellationToken);

        // A first signal is still held off after training, until the result is safe.
        ModelScores scores = null!;
        options = options with { AtTheEnd = (model, others) => scores = ModelScores.Of(problem, (Model)model, others, sites?.Peers.Rank) };
        var (run, shortfall) = Train(problem, options, sites, terminal, cancellationToken);
        string? displacement;
        try
        {
            bool couldWeighClasses = options.Privacy is null && problem.Data.Shards[0].Weights is null;
            if (couldWeighClasses && sites is not { Reports: false } && scores.AdviceOnRareClass() is { } advice)
                terminal.Note(advice);
            var gains = given.GetValue(_alone) ? MeasureGains(problem, run, options, sites, terminal, cancellationToken) : null;
            var summary = RunSummary.Json(run, scores, gains, tuningRounds, sites?.RunId);
            displacement = Present(given, new(problem, run, scores, gains, summary, Typed(given)), folder, sites, started, terminal);
        }
        finally
        {
            App.IsTraining = false;
            run.Dispose();
        }

        sites?.Succeeded = true;
        if (shortfall is null && displacement is null)
            return;

        // A lost server comes first, since it is the cause of the other two.
        string?[] sentences = [sites?.Peers.Outage, shortfall, displacement];
        throw new PeerException(string.Join(' ', sentences.OfType<string>()));
    }

    private ParseResult WithFlagsOfSite(ParseResult given) =>
        _transport.Site(given) is { } site
            ? Parse(given.RootCommandResult.Command, [.. given.Tokens.Select(token => token.Value), .. site.Flags()])
            : given;

    private void RunDry(ParseResult given, TrainingOptions options, Terminal terminal)
    {
        var dryRun = new DryRun(_transport.Rank(given) ?? 0, terminal.Output);
        using var ledger = PrivateRun.OpenLedger(options, dryRun.Rank, saved: null);
        using var problem = Load(given, new(options.Seed, terminal.Note) { DryRun = dryRun, Ledger = ledger });
        dryRun.Finish(problem, _training.WithDefaults(given, problem, options, saved: null), ledger);
    }

    private Problem Load(ParseResult given, Loading loading)
    {
        try
        {
            return _problem.Load(given, loading);
        }
        catch (Exception failure) when (failure is not PeerException)
        {
            loading.Sites?.GiveUp();
            throw;
        }
    }

    /// <summary>Saves and prints the result. Returns the error to end with, if a better model had to be kept in its place.</summary>
    private string? Present(ParseResult given, RunOutput output, string? folder, Sites? sites, DateTime started, Terminal terminal)
    {
        bool reports = sites is not { Reports: false };
        if (reports && folder is not null)
            OutputFolder.WarnIfNoFont(terminal);
        try
        {
            // Under MPI the first rank saves for all, unless each has a folder of its own.
            if (folder is null || (!reports && folder == given.GetValue(_out)))
                return null;
            if (sites is not null)
                return new ResultFolder(folder, output).Save(started, terminal.Note);
            output.Save(folder);
            return null;
        }
        finally
        {
            if (reports && given.GetValue(_json))
                terminal.Output.WriteLine(output.Summary.ToJsonString());
            else if (reports)
                RunSummary.WriteText(terminal.Output, output.Run.Facts().Concat(output.Scores.Facts()).Concat(output.Gains?.Facts() ?? []));
            terminal.Output.Flush();
        }
    }

    private TrainingOptions Options(ParseResult given, Terminal terminal)
    {
        var options = _training.Options(given, _problem, given.GetValue(_algorithm) ?? Algorithm.Catg, given.GetValue(_compressor));
        options = _transport.Apply(given, options) with { Seed = _problem.Seed(given), Logger = terminal };
        options = _training.WithPrivacy(given, options, _privacy.Options(given, _transport.IsLocal(given)));
        _training.RequireValuesApply(given, options);
        if (!_transport.IsLocal(given) && (_training.Tunes(given) || options.Faults is not null))
            throw new ArgumentException(
                "--tune and simulated faults need all agents in one process. Use them with --transport local, and reuse the printed settings."
            );

        // Settings are checked before the data is read, which can take a while.
        options.ValidateLoop();
        return options;
    }

    /// <summary>Adds the folder of checkpoints. If the run resumes, the settings that were left open become the newest one's.</summary>
    private (TrainingOptions Options, SavedHeader? Saved) WithCheckpoints(
        ParseResult given,
        TrainingOptions options,
        string? folder,
        Sites? sites
    )
    {
        var saving = options with { Checkpoints = Checkpoints(given, folder, sites), ResumesWithoutFolder = given.GetValue(_resume) };
        var (opened, saved) = saving.OpenCheckpoints(sites?.Peers.Rank);

        // The loop fills in the rate itself, and so knows whether it may back off.
        return (opened.WithOpenSettingsFrom(saved?.Settings) with { LearningRate = options.LearningRate }, saved);
    }

    private CheckpointOptions? Checkpoints(ParseResult given, string? folder, Sites? sites)
    {
        int? every = given.GetValue(_checkpointEvery);
        bool resume = given.GetValue(_resume);
        if (folder is not null)
        {
            OutputFolder.RequireWritable(folder);
            return new(Path.Combine(folder, "checkpoints")) { Every = every, Resume = resume };
        }

        // One agent of many may resume without a folder, from the others' weights.
        if (every is not null || (resume && sites is null))
            throw new ArgumentException("Checkpoints are kept in the output folder. Add --out DIR.");
        return null;
    }
}
