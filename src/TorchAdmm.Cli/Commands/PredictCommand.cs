using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class PredictCommand : FlagSet
{
    private readonly Option<string?> _model;
    private readonly Option<string?> _data;
    private readonly Option<string?> _out;
    private readonly Option<string[]> _keep;
    private readonly FileFlags _file;

    private PredictCommand(Command command)
        : base(command)
    {
        _model = Text("--model", "DIR", "The folder that train --out wrote.");
        _data = Text("--data", "PATH", "A table with the model's columns in any order, or a folder of IDX files.");
        _out = Text("--out", "FILE", "Where to write the CSV. [standard output]");
        _keep = List("--keep", "NAMES", "Columns to copy to the output, such as an id.");
        _file = new(command);
        _model.Required = true;
        _data.Required = true;
    }

    public static Command Create(Terminal terminal)
    {
        var command = new Command("predict", "Write a stored model's labels and probabilities as CSV.");
        var predict = new PredictCommand(command);
        command.SetAction(given => predict.Run(given, terminal));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal)
    {
        string path = given.GetValue(_data)!;
        if (given.GetValue(_out) is { Length: > 0 } target && Path.GetFullPath(target) == Path.GetFullPath(path))
            throw new ArgumentException("--out would overwrite --data. Give it another name.");

        using var stored = StoredModel.Load(given.GetValue(_model)!);
        using var table = _file.Open(given, path, "t10k", terminal.Note, stored.Recipe.AsInVersion1);
        var request = _file.Request(given, stored.Recipe, table, terminal.Note);
        var predictor = new TablePredictor(stored, table, given.GetValue(_keep) ?? [], request);
        terminal.WriteResult(given.GetValue(_out), predictor.WriteTo);
    }
}
