using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class EvaluateCommand : FlagSet
{
    private readonly Option<string?> _model;
    private readonly Option<string?> _data;
    private readonly Option<bool> _json;
    private readonly FileFlags _file;

    private EvaluateCommand(Command command)
        : base(command)
    {
        _model = Text("--model", "DIR", "The folder that train --out wrote.");
        _data = Text("--data", "PATH", "A table with the model's columns and its label, or a folder of IDX files.");
        _json = Switch("--json", "Print one JSON object, and nothing else, on standard output.");
        _file = new(command);
        _model.Required = true;
        _data.Required = true;
    }

    public static Command Create(Terminal terminal)
    {
        var command = new Command("evaluate", "Score a stored model on labelled rows.");
        var evaluate = new EvaluateCommand(command);
        command.SetAction(given => evaluate.Run(given, terminal));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal)
    {
        using var stored = StoredModel.Load(given.GetValue(_model)!);
        var recipe = stored.Recipe;
        using var table = _file.Open(given, given.GetValue(_data)!, "t10k", terminal.Note, recipe.AsInVersion1);
        using var rows = PreparedData.LoadTest(table, recipe.Schema, _file.Request(given, recipe, table, terminal.Note)).Rows;
        var scores = new ModelScores(recipe.Schema, "given", Scorecard.Of(recipe, stored.Model, rows));
        if (given.GetValue(_json))
            terminal.Output.WriteLine(scores.Json().ToJsonString());
        else
            RunSummary.WriteText(terminal.Output, scores.Facts());
    }
}
