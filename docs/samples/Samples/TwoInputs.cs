using TorchAdmm;
using TorchSharp;
using TorchSharp.Modules;
using static TorchSharp.torch;

namespace Samples;

/// <summary>A recommender of two inputs, a user and an item, fed by a DataLoader at each of four shops.</summary>
internal static class TwoInputs
{
    private const int Users = 60,
        Items = 40;

    public static void Run()
    {
        var folder = Directory.CreateTempSubdirectory();

        #region workload
        var workload = new Workload<Recommender, Dictionary<string, Tensor>>(
            CreateModel: () => new Recommender(),
            Loss: (model, batch) => nn.functional.mse_loss(model.call(batch["user"], batch["item"]), batch["rating"])
        )
        {
            Metrics = { ["mae"] = (model, batch) => (model.call(batch["user"], batch["item"]) - batch["rating"]).abs().mean().ToDouble() },
        };
        var shops = Enumerable
            .Range(0, 4)
            .Select(shop => new AgentData<Dictionary<string, Tensor>>(
                Train: utils.data.DataLoader(new Ratings(800, seed: shop), 32, shuffle: true),
                Test: utils.data.DataLoader(new Ratings(200, seed: 10 + shop), 100)
            ));
        var options = new TrainingOptions
        {
            LocalOptimizer = model => optim.Adam(model.parameters(), 0.02),
            Scheduler = optimizer => optim.lr_scheduler.ExponentialLR(optimizer, 0.993),
            Epochs = 20,
            MeasureEvery = 100,
        };
        using var run = Simulation.Train(workload, [.. shops], options);

        var error = run.Final.Metrics["test_mae"];
        Console.WriteLine($"Mean absolute error {error.Overall:0.000}, and {error.ByAgent[0]:0.000} at shop 0");
        run.SaveTensorBoard(folder.FullName);
        #endregion

        folder.Delete(recursive: true);
        if (error.Overall > 0.1)
            throw new InvalidOperationException("The sample should have reached an error of 0.1.");
    }

    private sealed class Recommender : nn.Module<Tensor, Tensor, Tensor>
    {
        private readonly Embedding _users = nn.Embedding(Users, 4),
            _items = nn.Embedding(Items, 4);

        public Recommender()
            : base(nameof(Recommender))
        {
            RegisterComponents();
            foreach (var parameter in parameters())
                nn.init.normal_(parameter, std: 0.2);
        }

        public override Tensor forward(Tensor user, Tensor item) => (_users.call(user) * _items.call(item)).sum(dim: 1);
    }

    /// <summary>Makes each row when it is asked for, as a data set on disk would read it.</summary>
    private sealed class Ratings(int count, int seed) : utils.data.Dataset
    {
        public override long Count => count;

        public override Dictionary<string, Tensor> GetTensor(long index)
        {
            var random = new Random(Scramble(1000 * seed + index));
            long user = random.Next(Users),
                item = random.Next(Items);
            return new()
            {
                ["user"] = tensor(user),
                ["item"] = tensor(item),
                ["rating"] = tensor(MathF.Cos(user - 2 * item)),
            };
        }

        private static int Scramble(long number) => (int)(((ulong)(number * number) * 0x9E3779B97F4A7C15) >> 33);
    }
}
