using System.Globalization;
using TorchSharp.PyBridge;

namespace TorchAdmm.Tests;

/// <summary>Weights from and for PyTorch. runs/pytorch_weights.py opens the exported files in real PyTorch.</summary>
public sealed class PyTorchWeightsTests : IDisposable
{
    private readonly DisposeScope _scope = torch.NewDisposeScope();
    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _scope.Dispose();
        _folder.Dispose();
    }

    [Theory]
    [InlineData("mlp.pt")]
    [InlineData("mlp.safetensors")]
    public void A_file_from_pytorch_gives_its_outputs(string name)
    {
        var model = Load(Toys.Mlp(), Repository.Fixture($"pytorch/{name}"));

        var expected = File.ReadLines(Repository.Fixture("pytorch/outputs.txt"))
            .Select(line => double.Parse(line, CultureInfo.InvariantCulture));
        Toys.Near([.. expected], model.call(torch.ones(8)).Values(), 1e-6);
    }

    [Fact]
    public void A_model_that_load_py_left_frozen_is_told_so_and_trains_once_it_is_thawed()
    {
        const string Advice = "frozen, as load_py leaves them. Set requires_grad = true";
        using var shards = Toys.Shards(2);
        static Model Frozen() => Load(Toys.Mlp(), Repository.Fixture("pytorch/mlp.pt"));
        static Model Thawed()
        {
            var model = Frozen();
            foreach (var parameter in model.parameters())
                parameter.requires_grad = true;
            return model;
        }

        Toys.Says<ArgumentException>(Advice, () => Simulation.Train(Frozen, Losses.CrossEntropy, shards));
        Toys.Says<ArgumentException>(Advice, () => InProcessPeers.Run(1, peers =>
            {
                using var model = Frozen();
                CompressedAdmm.Wrap(torch.optim.AdamW(model.parameters()), model, peers).Dispose();
            }));
        using var run = Simulation.Train(Thawed, Losses.CrossEntropy, shards, new() { Rounds = 100 });
        Assert.InRange(run.Model.Accuracy(shards[0]), 0.85, 1);
    }

    [Theory]
    [InlineData("weights.pt")]
    [InlineData("weights.safetensors")]
    public void The_tool_exports_all_of_a_models_tensors(string name)
    {
        string table = _folder.Write("digits.csv", string.Join('\n', File.ReadLines(Repository.Digits).Take(101)));
        Tool.Run($"train --data {table} --model cnn --agents 1 --rounds 5 --out {_folder.Path}").Succeeded();

        Tool.Run($"export --model {_folder.Path} --out {_folder[name]}").Succeeded();

        using var stored = StoredModel.Load(_folder.Path);
        static IEnumerable<double> All(Model model) => model.state_dict().Values.SelectMany(Toys.Values);
        Assert.Equal(All(stored.Model), All(Load(stored.Recipe.Build(), _folder[name])));
    }

    private static Model Load(Model model, string path) =>
        (Model)(path.EndsWith(".pt", StringComparison.Ordinal) ? model.load_py(path) : model.load_safetensors(path));
}
