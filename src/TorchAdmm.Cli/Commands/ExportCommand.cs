using System.CommandLine;

namespace TorchAdmm.Cli;

internal sealed class ExportCommand : FlagSet
{
    private readonly Option<string?> _model;
    private readonly Option<string?> _out;

    private ExportCommand(Command command)
        : base(command)
    {
        _model = Text("--model", "DIR", "The folder that train --out wrote.");
        _out = Text(
            "--out",
            "FILE",
            "Where to write. An .onnx file has the scaling and the categories too. A .safetensors, .pt or .pth file has only the weights."
        );
        _model.Required = true;
        _out.Required = true;
    }

    public static Command Create()
    {
        var command = new Command("export", "Write a stored model as ONNX, or its weights for PyTorch.");
        var export = new ExportCommand(command);
        command.SetAction(export.Run);
        return command;
    }

    private void Run(ParseResult given)
    {
        string path = given.GetValue(_out)!;
        if (ModelExport.WriterFor(path) is not { } write || Directory.Exists(path))
            throw new ArgumentException($"--out must be a file whose name ends in {string.Join(" or ", ModelExport.Extensions)}.");
        using var stored = StoredModel.Load(given.GetValue(_model)!);
        write(stored, path);
    }
}
