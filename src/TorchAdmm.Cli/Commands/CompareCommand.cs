using System.CommandLine;
using System.Text.Json.Nodes;
using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

internal sealed class CompareCommand : FlagSet
{
    private static readonly Algorithm[] Usual =
    [
        Algorithm.Catg,
        Algorithm.Choco,
        Algorithm.AllReduce,
        Algorithm.FedAvg,
        Algorithm.DiLoCo,
        Algorithm.SparseLoCo,
    ];

    private readonly ProblemFlags _problem;
    private readonly TrainingFlags _training;
    private readonly Option<string[]> _algorithms;
    private readonly Option<string[]> _compressors;
    private readonly Option<int?> _seeds;
    private readonly Option<string?> _out;
    private readonly Option<bool> _json;

    private CompareCommand(Command command)
        : base(command)
    {
        _algorithms = List(
            "--algorithm",
            "A,B",
            $"The update rules. [{string.Join(',', Usual.Select(Rules.Name))}, or catg alone with several compressors]"
        );
        _compressors = List("--compressor", "C,D", "The compressors, each tried with every rule that compresses. [top:1%]");
        _algorithms.Aliases.Add("--algorithms");
        _compressors.Aliases.Add("--compressors");
        _seeds = Whole("--seeds", "How many seeds, counting up from --seed. [3]");
        _out = Text("--out", "DIR", "Where to write the charts and CSV files. [comparison]");
        _json = Switch("--json", "Print one JSON object, and nothing else, on standard output.");
        _problem = new(command);
        _training = new(command);
    }

    public static Command Create(Terminal terminal, CancellationToken cancellationToken)
    {
        var command = new Command("compare", "Run several algorithms or compressors over several seeds, into a table, charts and CSV.");
        var compare = new CompareCommand(command);
        command.SetAction(given => compare.Run(given, terminal, cancellationToken));
        return command;
    }

    /// <summary>The flags are shared, and each goes to the rules that have such a setting.</summary>
    private static TrainingOptions WithoutForeignSettings(TrainingOptions options) =>
        options with
        {
            LocalSteps = options.TakesLocalSteps ? options.LocalSteps : null,
            OuterLearningRate = options.TakesLocalSteps ? options.OuterLearningRate : null,
            OuterMomentum = options.Rule.Has(Features.OuterMomentum) ? options.OuterMomentum : null,
        };

    private void Run(ParseResult given, Terminal terminal, CancellationToken cancellationToken)
    {
        int seeds = given.GetValue(_seeds) ?? 3;
        Require.Between(seeds, 1, 1000);
        var variants = Variants(given);
        string folder = given.GetValue(_out) ?? "comparison";
        OutputFolder.RequireWritable(folder);
        OutputFolder.WarnIfNoFont(terminal);
        if (variants.Where(variant => variant.Options.WaitsOutFaults).Select(variant => variant.Name).ToList() is [_, ..] waiting)
            terminal.Note(
                $"These send a lost message again and wait for it, and the rounds in which they wait count: {string.Join(", ", waiting)}."
            );

        List<ComparedRun> runs = [];
        for (int turn = 0; turn < seeds; turn++)
        {
            int seed = _problem.Seed(given) + turn;
            using var problem = _problem.Load(given, new(seed, turn == 0 ? terminal.Note : _ => { }));
            foreach (var (name, variant) in variants)
            {
                terminal.Note($"{name}, seed {seed}");
                var options = _training
                    .Settle(given, problem, variant with { Seed = seed }, saved: null, terminal, cancellationToken)
                    .Options;
                runs.Add(ComparedRun.Of(name, options, watched => problem.Train(watched, null, cancellationToken)));
            }
        }

        var comparison = new Comparison(runs);
        var metric = Chart.HeadlineOf(runs[0].History[0]);
        ComparisonFiles.Save(folder, "comparison", comparison, Chart.Convergence(comparison, metric));
        ComparisonFiles.Save(folder, "comparison-bytes", Chart.Convergence(comparison, metric, Cost.Bytes));
        terminal.Output.WriteLine(
            given.GetValue(_json) ? new JsonObject { ["runs"] = ComparisonFiles.Json(comparison) }.ToJsonString() : comparison
        );
        terminal.Note($"The charts and CSV files are in {folder}.");
    }

    private List<(string Name, TrainingOptions Options)> Variants(ParseResult given)
    {
        string?[] compressors = given.GetValue(_compressors) is { Length: > 0 } listed ? [.. listed.Distinct()] : [null];
        Algorithm[] algorithms =
            given.GetValue(_algorithms) is { Length: > 0 } names
                ? [.. names.Distinct().Select(name => Values.Choose(name, _algorithms.Name, Specs.Algorithms))]
            : compressors.Length > 1 ? [Algorithm.Catg]
            : Usual;
        var variants = (
            from algorithm in algorithms
            from compressor in Rules.Of(algorithm).Has(Features.Compressor) ? compressors : [null]
            select (
                Name: $"{algorithm.Name()} {compressor}".TrimEnd(),
                Options: WithoutForeignSettings(_training.Options(given, _problem, algorithm, compressor))
            )
        ).ToList();
        variants.ForEach(variant => variant.Options.ValidateLoop());
        return variants;
    }
}
