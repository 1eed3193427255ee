using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public sealed class SavedStateTests : IDisposable
{
    private readonly Partition _shards = Toys.Shards(3);
    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [Theory]
    [InlineData(Algorithm.Catg, "rand:20%", false)]
    [InlineData(Algorithm.Catg, "lowrank:1", false)]
    [InlineData(Algorithm.Catg, "top:5%", true)]
    [InlineData(Algorithm.Atg, "none", false)]
    [InlineData(Algorithm.AllReduce, "none", true)]
    [InlineData(Algorithm.Beer, "quantize:4", false)]
    [InlineData(Algorithm.Choco, "sign", false)]
    [InlineData(Algorithm.Cpp, "top:50%", false)]
    [InlineData(Algorithm.Cgt, "top:50%", false)]
    public void A_restored_agent_ends_with_the_same_bits(Algorithm algorithm, string compressor, bool adam)
    {
        var options = new AdmmOptions
        {
            Algorithm = algorithm,
            Compressor = Cli.Specs.ParseCompressor(compressor, ValuePrecision.Bits8),
            InnerOptimizer = adam ? model => torch.optim.Adam(model.parameters(), 0.01, amsgrad: true) : null,
        };
        RestoresToTheBit(options);
    }

    [Theory]
    [InlineData(Algorithm.Catg, "top:10%", 1)]
    [InlineData(Algorithm.Catg, "top:10%", 4)]
    [InlineData(Algorithm.Catg, "lowrank:1", 3)]
    [InlineData(Algorithm.FedAvg, "none", 4)]
    [InlineData(Algorithm.DiLoCo, "none", 3)]
    [InlineData(Algorithm.SparseLoCo, "top:10%", 4)]
    public void An_agent_restored_amid_its_local_steps_ends_with_the_same_bits(Algorithm algorithm, string compressor, int steps) =>
        RestoresToTheBit(
            new()
            {
                Algorithm = algorithm,
                Compressor = Cli.Specs.ParseCompressor(compressor, ValuePrecision.Bits2),
                LocalOptimizer =
                    algorithm == Algorithm.FedAvg ? null : model => torch.optim.AdamW(model.parameters(), 0.01, weight_decay: 0.1),
                LocalSteps = steps,
            }
        );

    private void RestoresToTheBit(AdmmOptions options)
    {
        double[] unbroken = Run(options, atRoundTen: (optimizer, model, path) =>
        {
            optimizer.SaveCheckpoint(path);
            optimizer.save_state_dict(path + ".state");
            model.save(path + ".model");
        });

        Assert.Equal(unbroken, Run(options, atStart: (optimizer, _, path) => optimizer.LoadCheckpoint(path)));
        Assert.Equal(unbroken, Run(options, atStart: (optimizer, model, path) =>
            {
                using var scope = torch.NewDisposeScope();
                model.load(path + ".model");
                optimizer.load_state_dict(path + ".state");
            }));
    }

    [Fact]
    public void A_damaged_or_foreign_checkpoint_is_refused_by_name_and_changes_nothing()
    {
        double[] unbroken = Run(new(), atRoundTen: (optimizer, _, path) =>
        {
            optimizer.SaveCheckpoint(path);
            optimizer.SaveCheckpoint(path);
        });
        byte[] bytes = File.ReadAllBytes(_folder["0"]);
        bytes[bytes.Length / 2] ^= 1;
        _folder.Write("0", bytes);

        Assert.Equal(unbroken, Run(new(), atStart: (optimizer, _, path) =>
            {
                Toys.Says<InvalidDataException>($"{_folder["0"]} is damaged", () => optimizer.LoadCheckpoint(_folder["0"]));
                Toys.Says<InvalidDataException>("the agent is", () =>
                    optimizer.LoadCheckpoint(path.EndsWith('1') ? _folder["2"] : _folder["1"])
                );
            }));
        Assert.Equal(unbroken, Run(new(), atStart: (optimizer, _, path) => optimizer.LoadCheckpoint(path + ".previous")));
        Toys.Says<InvalidDataException>("rho is 0.77 now", () =>
            Run(new() { Rho = 0.77 }, atStart: (optimizer, _, path) => optimizer.LoadCheckpoint(path + ".previous"))
        );
    }

    private double[] Run(
        AdmmOptions options,
        Action<CompressedAdmm, Model, string>? atStart = null,
        Action<CompressedAdmm, Model, string>? atRoundTen = null
    ) => InProcessPeers.Run(3, peers =>
        {
            using var model = Toys.Seeded(Sequential(Linear(8, 12), BatchNorm1d(12), Linear(12, 3)));
            using var optimizer = new CompressedAdmm(model, peers, options);
            atStart?.Invoke(optimizer, model, _folder[$"{peers.Rank}"]);
            optimizer.Fit(model, _shards[peers.Rank].Batches(16, 25, start: optimizer.Round), () =>
            {
                optimizer.ParamGroups.First().LearningRate *= 0.9;
                if (optimizer.Round == 10)
                    atRoundTen?.Invoke(optimizer, model, _folder[$"{peers.Rank}"]);
            });
            optimizer.Finish();
            return (double[])[.. model.Weights(), .. model.buffers().SelectMany(Toys.Values)];
        })[0];
}
