using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class GenerateCommand : FlagSet
{
    private readonly Option<string?> _out;
    private readonly Option<int?> _agents;
    private readonly Option<int?> _seed;
    private readonly Option<Answer?> _paper;
    private readonly SyntheticFlags _synthetic;

    private GenerateCommand(Command command)
        : base(command)
    {
        _out = Text("--out", "FILE", "Where to write the CSV. [standard output]");
        _agents = Whole("--agents", "The number of agents that the rows are for. [8]");
        _seed = Whole("--seed", "Decides everything random. [0]");
        _paper = Choice("--preset", "The paper's data: a separate problem for each of 25 agents.", ("paper", Answer.Yes));
        _synthetic = new(command);
    }

    public static Command Create(Terminal terminal)
    {
        var command = new Command("generate", "Write the rows of train --data synthetic as CSV.");
        var generate = new GenerateCommand(command);
        command.SetAction(given => generate.Run(given, terminal));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal)
    {
        bool paper = given.Says(_paper) == true;
        int agents = given.GetValue(_agents) ?? (paper ? PaperTask.Agents : Simulation.DefaultAgents);
        using var table = _synthetic.Generate(given, agents, given.GetValue(_seed) ?? 0, paper);
        terminal.WriteResult(given.GetValue(_out), output =>
        {
            output.WriteRow(table.Columns);
            using var row = table.Open();
            while (row.Next())
                output.WriteRow(Enumerable.Range(0, table.Columns.Count).Select(row.Text));
        });
    }
}
