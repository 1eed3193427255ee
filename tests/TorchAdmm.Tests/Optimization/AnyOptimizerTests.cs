using TorchAdmm.Benchmarks;
using TorchSharp.Modules;

namespace TorchAdmm.Tests;

/// <summary>Optimizers that have no formula in the table, and so are measured.</summary>
public sealed class AnyOptimizerTests : IDisposable
{
    private readonly Dataset _rows;
    private readonly Partition _shards;
    private readonly TempFolder _folder = new();

    public AnyOptimizerTests()
    {
        using var all = Toys.Shards(1, rows: 300);
        _rows = new(all[0].Features, all[0].Labels);
        _shards = Partitioner.ByLabel.Split(_rows, 3);
    }

    public void Dispose()
    {
        _rows.Dispose();
        _shards.Dispose();
        _folder.Dispose();
    }

    [Theory]
    [InlineData("lion")]
    [InlineData("muon")]
    [InlineData("adadelta")]
    [InlineData("heavy ball")]
    public void Sites_with_one_class_each_do_as_well_as_one_machine(string kind)
    {
        const int Steps = 200;
        double Train(PeerGroup? peers)
        {
            using var model = Toys.Mlp();
            using var own = Create(kind, model);
            var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(own, Steps);
            using var wrapper = peers is null ? null : CompressedAdmm.Wrap(own, model, peers);
            var batches = peers is null ? _rows.Batches(48, Steps) : _shards[peers.Rank].Batches(16, Steps);
            (wrapper ?? own).Fit(model, batches, () => schedule.step());
            wrapper?.Finish();
            return model.Accuracy(_rows);
        }

        Assert.Equal(Train(peers: null), InProcessPeers.Run(3, Train)[0], 0.025);
    }

    [Theory]
    [InlineData("heavy ball", 0.8, false, false)]
    [InlineData("climber", 0.8, false, true)]
    [InlineData("sgd", 0, false, false)]
    [InlineData("adam", 0.9, true, false)]
    [InlineData("rmsprop", 0, true, false)]
    public void The_probe_finds_what_the_formulas_say(string kind, double momentum, bool normalises, bool maximizes)
    {
        const double Noise = 0.02;
        using var scope = torch.NewDisposeScope();
        using var generator = new torch.Generator(1);
        using var model = torch.nn.Linear(40, 30, hasBias: false);
        using var optimizer = Create(kind, model);
        var probe = new OptimizerProbe(new("weight", model.weight, ScalarType.Float32));
        var steady = Noise * torch.randn([30, 40], generator: generator).sign();

        for (int step = 0; step < 300; step++)
        {
            model.weight.grad = steady / 2 + Noise * torch.randn([30, 40], generator: generator);
            probe.BeforeStep();
            optimizer.step();
            probe.AfterStep(optimizer.ParamGroups.First().LearningRate);
        }

        double gradientOfUnitStep = normalises ? Noise * Math.Sqrt(1.25) : 1 - momentum;
        Assert.Equal((normalises, maximizes), (probe.Normalises, probe.Maximizes));
        Assert.Equal(momentum, probe.Momentum, 0.02);
        Assert.Equal(1, probe.GradientOfUnitStep / gradientOfUnitStep, 0.1);
    }

    [Fact]
    public void An_optimizer_that_climbs_is_found_out_before_the_first_correction()
    {
        double[] Train(string kind) => InProcessPeers.Run(3, peers =>
            {
                using var model = Toys.Mlp();
                using var own = Create(kind, model);
                using var optimizer = CompressedAdmm.Wrap(own, model, peers);
                foreach (var batch in _shards[peers.Rank].Batches(16, 20))
                {
                    using var scope = torch.NewDisposeScope();
                    optimizer.zero_grad();
                    (Losses.CrossEntropy(model, batch) * (kind == "climber" ? -1 : 1)).backward();
                    optimizer.step();
                }

                optimizer.Finish();
                return model.Weights();
            })[0];

        Assert.Equal(Train("heavy ball"), Train("climber"));
    }

    // With no gradient, all that moves the weights is the decay, which is the same on every agent and so must not be stretched.
    [Fact]
    public void Weight_decay_that_a_user_has_added_to_the_table_is_that_of_one_machine()
    {
        OptimizerTraits.Register<Shrinking>((_, _) => new() { DecoupledWeightDecay = Shrinking.Decay });
        using var start = Toys.Mlp();

        double[] weights = InProcessPeers.Run(2, peers =>
        {
            using var model = Toys.Mlp();
            using var own = new Shrinking(model.parameters());
            var options = new AdmmOptions { Algorithm = Algorithm.Atg, OuterLearningRate = 3 };
            using var optimizer = CompressedAdmm.Wrap(own, model, peers, options);
            foreach (var batch in _shards[0].Batches(4, 100))
            {
                using var scope = torch.NewDisposeScope();
                optimizer.zero_grad();
                (0 * Losses.CrossEntropy(model, batch)).backward();
                optimizer.step();
            }

            optimizer.Finish();
            return model.Weights();
        })[0];

        double kept = Math.Pow(1 - Shrinking.Rate * Shrinking.Decay, 100);
        Toys.Near([.. start.Weights().Select(weight => kept * weight)], weights, 0.01);
    }

    [Fact]
    public void Traits_out_of_range_are_refused()
    {
        OptimizerTraits.Register<Mislabelled>((_, _) => new() { Momentum = 1 });

        Toys.Says<ArgumentException>("Momentum must be", () => InProcessPeers.Run(1, peers =>
            {
                using var model = Toys.Mlp();
                using var own = new Mislabelled(model.parameters());
                using var optimizer = CompressedAdmm.Wrap(own, model, peers);
                optimizer.Fit(model, _rows.Batches(4, 1));
            }));
    }

    [Fact]
    public void State_that_cannot_be_saved_is_refused_by_name_and_leaves_no_file()
    {
        const string Refusal = "Lion keeps its state where TorchSharp cannot save it";
        InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers, new() { LocalOptimizer = m => Create("lion", m) });
            Toys.Says<NotSupportedException>(Refusal, () => optimizer.SaveCheckpoint(_folder["checkpoint"]));
        });
        var options = new TrainingOptions { LocalOptimizer = model => Create("lion", model), Checkpoints = new(_folder.Path) };

        Toys.Says<NotSupportedException>(Refusal, () => Simulation.Train(() => Toys.Mlp(), Losses.CrossEntropy, _shards, options));
        Assert.Empty(Directory.GetFiles(_folder.Path));
    }

    [Fact]
    public void An_optimizer_without_groups_is_told_what_to_set() =>
        Toys.Says<ArgumentException>("Set its _parameter_groups", () => InProcessPeers.Run(1, peers =>
            {
                using var model = Toys.Mlp();
                using var own = new Groupless();
                using var optimizer = CompressedAdmm.Wrap(own, model, peers);
            }));

    // When this fails, TorchSharp has mended RAdam, and the warning should go.
    [Fact]
    public void RAdam_moves_by_the_square_of_its_rate_and_the_user_is_told()
    {
        static double SixthStep(double rate)
        {
            using var scope = torch.NewDisposeScope();
            var weight = torch.nn.Parameter(torch.zeros([1], ScalarType.Float64));
            using var radam = torch.optim.RAdam([weight], rate);
            weight.grad = torch.ones([1], ScalarType.Float64);
            for (int step = 0; step < 5; step++)
                radam.step();
            double before = weight.ToDouble();
            radam.step();
            return weight.ToDouble() - before;
        }

        using var said = new StringWriter();
        InProcessPeers.Run(1, peers =>
        {
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(
                model,
                peers,
                new() { LocalOptimizer = m => torch.optim.RAdam(m.parameters()), Logger = new Cli.Terminal(said, said) }
            );
        });

        Assert.Equal(100, SixthStep(0.1) / SixthStep(0.01), 1e-6);
        Assert.Contains("RAdam applies the learning rate twice", said.ToString());
    }

    private static OptimizerHelper Create(string kind, torch.nn.Module model) =>
        kind switch
        {
            "lion" => new Lion(model.parameters(), 0.01),
            "muon" => new Muon(model.parameters(), 0.03),
            "adadelta" => torch.optim.Adadelta(model.parameters()),
            "heavy ball" => new HeavyBall(model.parameters(), sign: -1),
            "climber" => new HeavyBall(model.parameters(), sign: 1),
            "sgd" => torch.optim.SGD(model.parameters(), 0.1),
            "adam" => torch.optim.Adam(model.parameters(), 0.01),
            _ => torch.optim.RMSProp(model.parameters(), 0.01),
        };

    private class HeavyBall(IEnumerable<Parameter> parameters, int sign) : HandWrittenOptimizer(parameters, rate: 0.05)
    {
        protected override void Update(Tensor weights, Tensor gradient, Tensor average, double rate) =>
            weights.add_(average.mul_(0.8).add_(gradient), sign * rate);
    }

    private sealed class Mislabelled(IEnumerable<Parameter> parameters) : HeavyBall(parameters, sign: -1);

    private sealed class Shrinking(IEnumerable<Parameter> parameters) : HandWrittenOptimizer(parameters, Rate)
    {
        public const double Rate = 0.01,
            Decay = 0.3;

        protected override void Update(Tensor weights, Tensor gradient, Tensor average, double rate) => weights.mul_(1 - rate * Decay);
    }

    private sealed class Groupless : OptimizerHelper;
}
