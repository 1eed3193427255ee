using System.CommandLine;
using System.CommandLine.Help;
using System.CommandLine.Invocation;

namespace TorchAdmm.Cli;

/// <summary>Lists a command's flags by topic, the everyday ones first, where they are too many to read in one run.</summary>
internal sealed class GroupedHelp : SynchronousCommandLineAction
{
    private const int MostUngrouped = 30;
    private const int Indent = 30;
    private const int Width = 120;

    private static readonly (string Title, string Flags)[] Topics =
    [
        ("Everyday", "data label model agents partition algorithm compressor local-optimizer rounds seed seeds out resume json"),
        (
            "Rows and columns",
            "ignore categorical missing missing-code map-labels accept-difference schema share test holdout scaling weighting class-weights"
        ),
        ("Privacy", "epsilon delta clip seal-key dry-run"),
        ("Reading a table", "encoding delimiter decimal dates header"),
        (
            "The loss and the descent",
            "loss penalty batch lr momentum weight-decay max-grad-norm schedule warm-up damping optimizer tune guard-steps skip-non-finite"
        ),
        ("Stopping, saving and scoring", "epochs validation patience tolerance measure-every checkpoint-every alone"),
        ("What is sent, and to whom", "topology values link local-steps outer-lr outer-momentum send-values"),
        ("Several machines", "transport site rank run-id mode timeout deadline silence min-agents"),
        ("The rules' own settings", "gamma rho alpha beta eta phi preset"),
        ("Memory and speed", "dtype link-state threads no-batch-agents"),
        ("Simulated faults", "drop burst delay jitter duplicate active crash noise noise-at"),
        (
            "With --data synthetic",
            "rows features classes per-agent informative redundant repeated clusters-per-class weights flip-labels separation shift scale"
        ),
    ];

    public override bool ClearsParseErrors => true;

    public override int Invoke(ParseResult parseResult)
    {
        var command = parseResult.CommandResult.Command;
        var output = parseResult.InvocationConfiguration.Output;
        if (command.Options.Count <= MostUngrouped)
            return new HelpAction().Invoke(parseResult);

        output.WriteLine($"{command.Description}\n\nUsage: torchadmm {command.Name} --data <PATH> [flags], with defaults in [brackets]");
        var unlisted = command.Options.ToDictionary(flag => flag.Name);
        foreach (var (title, names) in Topics)
            Write(
                output,
                title,
                [.. names.Split(' ').Select(name => unlisted.Remove("--" + name, out var flag) ? flag : null).OfType<Option>()]
            );
        Write(output, "Other", [.. unlisted.Values]);
        return 0;
    }

    private static void Write(TextWriter output, string title, List<Option> flags)
    {
        if (flags.Count > 0)
            output.WriteLine($"\n{title}:");
        foreach (var flag in flags)
        {
            string line = $"  {string.Join(", ", flag.Aliases.Prepend(flag.Name))} {(flag.HelpName is null ? "" : $"<{flag.HelpName}>")}";
            foreach (var (index, word) in flag.Description!.Split(' ').Index())
            {
                if (index == 0 ? line.Length >= Indent : line.Length + word.Length >= Width)
                {
                    output.WriteLine(line);
                    line = "";
                }

                line = line.PadRight(Indent) + " " + word;
            }

            output.WriteLine(line);
        }
    }
}
