using System.CommandLine;
using TorchAdmm.Plotting;

namespace TorchAdmm.Cli;

internal sealed class PaperCommand : FlagSet
{
    private readonly Option<bool> _quick;
    private readonly Option<int?> _rounds;
    private readonly Option<int?> _seeds;
    private readonly Option<int?> _seed;
    private readonly Option<string?> _out;

    private PaperCommand(Command command)
        : base(command)
    {
        _quick = Switch("--quick", "One seed, at most 4000 rounds, and no tuning of the baselines.");
        _rounds = Whole("--rounds", "The most rounds of any run. [20000]");
        _seeds = Whole("--seeds", "How many seeds the table is over. [5]");
        _seed = Whole("--seed", "The first seed, and the figures'. [0]");
        _out = Text("--out", "DIR", "Where to write the figures and CSV files. [paper]");
    }

    public static Command Create(Terminal terminal, CancellationToken cancellationToken)
    {
        var command = new Command("paper", "Regenerate the paper's figures and table.");
        var paper = new PaperCommand(command);
        command.SetAction(given => paper.Run(given, terminal, cancellationToken));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal, CancellationToken cancellationToken)
    {
        bool quick = given.GetValue(_quick);
        var rounds = given.GetValue(_rounds) ?? (quick ? 4000 : PaperTask.Options.Rounds!.Value);
        var seeds = given.GetValue(_seeds) ?? (quick ? 1 : 5);
        Require.Between(rounds, 1, 2e9);
        Require.Between(seeds, 1, 1000);
        string folder = given.GetValue(_out) ?? "paper";
        OutputFolder.RequireWritable(folder);
        OutputFolder.WarnIfNoFont(terminal);
        var experiments = new PaperExperiments(rounds, given.GetValue(_seed) ?? 0, terminal.Note, cancellationToken);

        void Figure(string name, string title, Comparison comparison)
        {
            ComparisonFiles.Save(folder, name, comparison, Chart.Convergence(comparison).WithTitle(title));
            terminal.Output.WriteLine($"{title}\n{comparison}\n");
            terminal.Output.Flush();
        }

        Figure("comparison", "Top-1 and Rand-1 at the paper's settings", experiments.Compressors(tuned: false));
        if (!quick)
            Figure("comparison-tuned", "Top-1 and Rand-1, each method tuned", experiments.Compressors(tuned: true));
        Figure("noise", "Noise of variance 0.001 that the receiver alone sees", experiments.Noise(senderKnows: false));
        Figure("noise-both-ends", "Noise of variance 0.001 that both ends see", experiments.Noise(senderKnows: true));

        var table = experiments.Sizes(seeds);
        AtomicFile.WriteText(Path.Combine(folder, "table.csv"), writer => table.ForEach(row => writer.WriteRow(row)));
        terminal.Output.WriteLine($"Rounds to a gradient norm of 1e-6 with Top-1: median (range)\n{AlignedText.Of(table)}");
        terminal.Note($"The figures and CSV files are in {folder}. cpp and cgt are reconstructions, not checked against their papers.");
    }
}
