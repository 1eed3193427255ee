using TorchSharp.Modules;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public sealed class WorkloadTests : IDisposable
{
    private static readonly TrainingOptions Options = new()
    {
        Rounds = 60,
        BatchAgents = false,
        Compressor = Compressor.TopK(0.1),
    };

    private static readonly Workload<Model, Batch> Plain = new(() => Toys.Mlp(), (model, batch) => Losses.CrossEntropy(model, batch))
    {
        Metrics = { ["accuracy"] = (model, batch) => model.call(batch.Features).argmax(1).eq(batch.Labels).@double().mean().ToDouble() },
    };

    private readonly Partition _shards = Toys.Shards(3);
    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [Fact]
    public void The_same_batches_give_the_same_bits_as_rows_do()
    {
        using var ofRows = Simulation.Train(Plain.CreateModel, Losses.CrossEntropy, _shards, Options);
        using var ofBatches = Simulation.Train(
            Plain,
            [.. _shards.Select((shard, rank) => new AgentData<Batch>(shard.Batches(32, seed: rank, rounds: 999)))],
            Options
        );

        Assert.Equal(ofRows.Model.Weights(), ofBatches.Model.Weights());
    }

    [Fact]
    public void Metrics_are_means_over_rows_for_each_agent_and_overall_also_across_processes()
    {
        using var small = _shards[2].Subset(Enumerable.Range(0, 9));
        Dataset?[] tests = [_shards[1], null, small];
        AgentData<Batch>[] agents = [.. _shards.Select((shard, rank) => new AgentData<Batch>(shard.Batches(25), tests[rank]?.Batches(25)))];
        var options = Options with { Rounds = 8 };

        using var run = Simulation.Train(Plain, agents, options);
        var apart = InProcessPeers.Run(3, peers =>
        {
            using var own = DistributedTraining.Train(peers, Plain, agents[peers.Rank], options);
            return own.Final;
        });

        using var scope = torch.NewDisposeScope();
        var (first, last) = (run.Model.Accuracy(_shards[1]), run.Model.Accuracy(small));
        var loss = _shards.Select(shard => Losses.CrossEntropy(run.Model, shard.All)).Aggregate((sum, term) => sum + term);
        double norm = torch.cat([.. torch.autograd.grad([loss], [.. run.Model.parameters()]).Select(g => g.flatten())]).norm().ToDouble();
        foreach (var final in apart.Append(run.Final))
        {
            var accuracy = final.Metrics["test_accuracy"];
            Assert.Equal([0, 2], accuracy.ByAgent.Keys);
            Toys.Near([first, last, (60 * first + 9 * last) / 69], [accuracy.ByAgent[0], accuracy.ByAgent[2], accuracy.Overall], 1e-9);
            Toys.Near(
                [loss.ToDouble() / 3, norm, accuracy.Overall],
                [final.TrainLoss, final.GradientNorm, final.TestAccuracy!.Value],
                1e-5
            );
        }
    }

    [Fact]
    public void A_module_of_two_inputs_learns_from_data_loaders_by_epochs()
    {
        var workload = new Workload<Bilinear, IList<Tensor>>(
            () => Bilinear(3, 3, 1),
            (model, batch) => functional.mse_loss(model.call(batch[0], batch[1]), batch[2])
        );
        using var scope = torch.NewDisposeScope();
        using var generator = new torch.Generator(1);
        AgentData<IList<Tensor>> Data()
        {
            Tensor left = torch.randn([40, 3], generator: generator),
                right = torch.randn([40, 3], generator: generator);
            var rows = torch.utils.data.TensorDataset(left, right, (left * right).sum(1, keepdim: true));
            return new(torch.utils.data.DataLoader(rows, 10, shuffle: true, seed: 1));
        }

        using var run = Simulation.Train(
            workload,
            [Data(), Data()],
            new() { Epochs = 100, LocalOptimizer = model => torch.optim.Adam(model.parameters(), 0.03) }
        );

        Assert.Equal(400, run.Final.Round);
        Toys.Near(torch.eye(3).Values(), run.Model.weight.Values(), 0.01);
    }

    [Fact]
    public void A_torchscript_module_learns()
    {
        var workload = new Workload<torch.jit.ScriptModule<Tensor, Tensor>, Batch>(
            () => torch.jit.load<Tensor, Tensor>(Repository.Fixture("scripted/classifier.pt")),
            (model, batch) => functional.cross_entropy(model.call(batch.Features), batch.Labels)
        );

        using var run = Simulation.Train(
            workload,
            [.. _shards.Select(shard => new AgentData<Batch>(shard.Batches(20)))],
            Options with
            {
                Rounds = 200,
            }
        );

        using var scope = torch.NewDisposeScope();
        Assert.InRange(run.Model.call(_shards[0].Features).argmax(1).eq(_shards[0].Labels).sum().ToInt64(), 54, 60);
    }

    [Fact]
    public void An_endless_source_with_a_scheduler_resumes_to_the_bit_with_its_history()
    {
        IEnumerable<Batch> Endless(int rank)
        {
            var shift = torch.full([8], 0.1f);
            foreach (var batch in Enumerable.Range(0, int.MaxValue).SelectMany(pass => _shards[rank].Batches(16, seed: pass)))
            {
                using var augmented = batch.Features + shift;
                yield return batch with
                {
                    Features = augmented,
                };
            }
        }

        TrainingRun<Model> Train(CheckpointOptions checkpoints) =>
            Simulation.Train(
                Plain with
                {
                    MeasuredBatches = 2,
                },
                [new(Endless(0)), new(Endless(1))],
                Options with
                {
                    Checkpoints = checkpoints,
                    Scheduler = o => torch.optim.lr_scheduler.MultiplicativeLR(o, _ => 0.97),
                }
            );

        using var unbroken = Train(new(_folder.Path) { Every = 25 });
        File.Delete(_folder["round-00000060.all.checkpoint"]);
        using var resumed = Train(new(_folder.Path) { Resume = true });

        Assert.Equal(unbroken.Model.Weights(), resumed.Model.Weights());
        Assert.Equal(unbroken.History.Select(m => m with { Seconds = 0 }), resumed.History.Select(m => m with { Seconds = 0 }));
    }

    [Fact]
    public void A_scheduler_sets_the_rates_that_it_would_in_a_loop()
    {
        using var plain = Toys.Mlp();
        using var adam = torch.optim.Adam(plain.parameters(), 0.02);
        adam.Fit(plain, _shards[0].Batches(32, 60), torch.optim.lr_scheduler.StepLR(adam, 7, 0.5).step);

        var options = Options with
        {
            LocalOptimizer = m => torch.optim.Adam(m.parameters(), 0.02),
            Scheduler = o => torch.optim.lr_scheduler.StepLR(o, 7, 0.5),
        };
        using var run = Simulation.Train(Plain.CreateModel, Losses.CrossEntropy, [_shards[0]], options);

        Assert.Equal(plain.Weights(), run.Model.Weights());
    }

    [Fact]
    public void Sources_and_settings_that_cannot_work_are_refused()
    {
        AgentData<Batch>[] uncounted = [new(_shards[0].Batches(8))];

        Toys.Says<InvalidOperationException>("agent 0 are empty", () => Simulation.Train(Plain, [new([])]));
        Toys.Says<ArgumentException>("have no Count", () => Simulation.Train(Plain, uncounted, new() { Epochs = 2 }));
        Toys.Says<ArgumentException>("not as TestData", () => Simulation.Train(Plain, uncounted, new() { TestData = _shards[0] }));
    }

    [Fact]
    public void Dropout_repeats_whatever_the_threads_and_the_transport()
    {
        static Model Create() => Sequential(Dropout(0.3), Toys.Mlp());
        double[] Simulate(int threads, int seed = 0)
        {
            using var run = Simulation.Train(Create, Losses.CrossEntropy, _shards, Options with { Threads = threads, Seed = seed });
            return run.Model.Weights();
        }

        var apart = InProcessPeers.Run(3, peers =>
        {
            using var run = DistributedTraining.Train(peers, Create, Losses.CrossEntropy, _shards[peers.Rank], Options);
            return run.Model.Weights();
        });

        Assert.Equal(Simulate(threads: 1), Simulate(threads: 3));
        Assert.Equal(Simulate(threads: 1), apart[1]);
    }

    [Theory]
    [InlineData("call")]
    [InlineData("forward")]
    [InlineData("twice")]
    public void Accuracy_is_that_of_the_features_as_the_loss_prepares_them(string how)
    {
        using var scope = torch.NewDisposeScope();
        using var raw = new Partition(_shards.Select(shard => new Dataset(shard.Features * -50 + 100, shard.Labels)));
        Tensor Output(Model model, Tensor features) =>
            how switch
            {
                "call" => model.call((features - 100) / -50),
                "forward" => model.forward((features - 100) / -50),
                _ => model.call(features * 0) * 0 + model.call((features - 100) / -50),
            };

        using var run = Simulation.Train(
            Plain.CreateModel,
            (model, batch) => functional.cross_entropy(Output(model, batch.Features), batch.Labels),
            raw,
            Options with
            {
                TestData = raw[0],
            }
        );

        Assert.InRange(run.Model.Accuracy(_shards[0]), 0.9, 1);
        Assert.Equal(how == "twice" ? null : run.Model.Accuracy(_shards[0]), run.Final.TestAccuracy);
    }

    [Fact]
    public void Each_agent_is_measured_and_returned_with_its_personal_head()
    {
        using var scope = torch.NewDisposeScope();
        using var renamed = new Partition(_shards.Select((shard, rank) => new Dataset(shard.Features, (shard.Labels + rank) % 3)));

        using var run = Simulation.Train(
            Plain.CreateModel,
            Losses.CrossEntropy,
            renamed,
            Options with
            {
                IsPersonal = name => name[0] == '2',
            }
        );

        double[] own = [.. run.AgentModels.Zip(renamed, (model, shard) => model.Accuracy(shard))];
        Assert.InRange(own.Min(), 0.9, 1);
        Toys.Near(own, [.. run.Final.Metrics["train_accuracy"].ByAgent.Values], 1e-9);
        Assert.Equal(run.Model.Weights()[..108], run.AgentModels[2].Weights()[..108]);
        Assert.Equal(108, run.Parameters);
    }

    [Fact]
    public void The_history_reads_back_from_tensorboards_events()
    {
        using var run = Simulation.Train(Plain, [.. _shards.Select(shard => new AgentData<Batch>(shard.Batches(20)))], Options);

        run.SaveTensorBoard(_folder.Path);

        // A record is a 64-bit length, a checksum, the event and another checksum.
        using var reader = new BinaryReader(File.OpenRead(Directory.GetFiles(_folder.Path).Single()));
        List<Tensorboard.Event> events = [];
        while (reader.BaseStream.Position < reader.BaseStream.Length)
            events.Add(Tensorboard.Event.Parser.ParseFrom(reader.ReadBytes((int)reader.ReadInt64() + 8)[4..^4]));
        IEnumerable<(int, float)> Series(string tag) =>
            from entry in events
            where entry.Summary?.Value[0].Tag == tag
            select ((int)entry.Step, entry.Summary.Value[0].SimpleValue);
        Assert.Equal(run.History.Select(m => (m.Round, (float)m.TrainLoss)), Series("train_loss"));
        Assert.Equal(run.History.Select(m => (m.Round, (float)m.Metrics["train_accuracy"].ByAgent[1])), Series("train_accuracy/agent_1"));
    }
}
