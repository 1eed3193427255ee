using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public sealed class CheckpointTests : IDisposable
{
    private readonly Partition _shards = Toys.Shards(4);
    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [Fact]
    public void A_cancelled_run_resumes_to_the_same_bits_and_history_even_with_dropout()
    {
        using var stop = new CancellationTokenSource();
        TrainingRun Train(TrainingOptions options, CancellationToken token = default) =>
            Simulation.Train(
                () => Sequential(Linear(8, 12), Dropout(0.2), Linear(12, 3)),
                Losses.CrossEntropy,
                _shards,
                options with
                {
                    Rounds = 50,
                    Threads = 1,
                },
                token
            );
        using var unbroken = Train(new());

        Assert.Throws<OperationCanceledException>(() =>
            Train(new() { Checkpoints = new(_folder.Path), Progress = CancelAt(20, stop) }, stop.Token)
        );
        using var resumed = Train(new() { Checkpoints = new(_folder.Path) { Resume = true } });

        Assert.Equal(unbroken.Model.Weights(), resumed.Model.Weights());
        Assert.Equal(unbroken.History.Select(m => m with { Seconds = 0 }), resumed.History.Select(m => m with { Seconds = 0 }));
    }

    [Fact]
    public void When_one_agent_is_cancelled_all_save_the_same_round_and_resume_from_it()
    {
        using var stop = new CancellationTokenSource();
        var options = new TrainingOptions
        {
            Rounds = 60,
            MeasureEvery = 10,
            Checkpoints = new(_folder.Path),
        };
        double[] Train(PeerGroup peers, TrainingOptions with, CancellationToken token = default)
        {
            using var run = DistributedTraining.Train(peers, () => Toys.Mlp(), Losses.CrossEntropy, _shards[peers.Rank], with, token);
            return run.Model.Weights();
        }

        double[] unbroken = InProcessPeers.Run(4, peers => Train(peers, options))[0];
        InProcessPeers.Run(4, peers =>
            Assert.Throws<OperationCanceledException>(() =>
                peers.Rank == 2 ? Train(peers, options with { Progress = CancelAt(20, stop) }, stop.Token) : Train(peers, options)
            )
        );

        Assert.Equal(4, Directory.GetFiles(_folder.Path, "round-00000028*").Length);
        Assert.Equal(
            unbroken,
            InProcessPeers.Run(4, peers => Train(peers, options with { Checkpoints = new(_folder.Path) { Resume = true } }))[3]
        );
    }

    [Fact]
    public void Agents_resume_from_the_newest_round_that_all_have()
    {
        double[] Train(bool resume) => InProcessPeers.Run(4, peers =>
            {
                var options = new TrainingOptions
                {
                    Rounds = 40,
                    Checkpoints = new(_folder.Path) { Every = 10, Resume = resume },
                };
                using var run = DistributedTraining.Train(peers, () => Toys.Mlp(), Losses.CrossEntropy, _shards[peers.Rank], options);
                return run.Model.Weights();
            })[0];
        double[] unbroken = Train(resume: false);

        File.Delete(_folder["round-00000040.agent-1.checkpoint"]);
        _folder.Write("round-00000030.agent-3.checkpoint", "cut short");

        Assert.Equal(unbroken, Train(resume: true));
    }

    [Fact]
    [Trait("Speed", "Slow")]
    public void A_run_killed_without_warning_resumes_to_the_same_bits()
    {
        const string Flags = "--rounds 700 --optimizer adam --compressor rand:5% --checkpoint-every 20";
        Tool.Run($"train --data {Repository.Digits} {Flags} --out {_folder["unbroken"]}").Succeeded();
        using (var process = ChildProcess.OfTool($"train --data {Repository.Digits} {Flags} --out {_folder["killed"]}"))
            process.WaitToSay("round 1");
        Assert.False(File.Exists(_folder["killed/weights.dat"]));

        Tool.Run($"train --data {Repository.Digits} {Flags} --out {_folder["killed"]} --resume").Succeeded();

        Assert.Equal(File.ReadAllBytes(_folder["unbroken/weights.dat"]), File.ReadAllBytes(_folder["killed/weights.dat"]));
    }

    [FactNeeding("sh")]
    [Trait("Speed", "Slow")]
    public void A_signal_saves_a_checkpoint()
    {
        using var process = ChildProcess.OfTool($"train --data {Repository.BreastCancer} --rounds 30000 --out {_folder.Path}");
        process.WaitToSay("round 3");

        process.Terminate();

        process.WaitForExit().Failed(1, "Add --resume");
        Assert.Single(Directory.GetFiles(_folder["checkpoints"]));
    }

    [Fact]
    public void A_damaged_checkpoint_is_named_and_the_one_before_it_used()
    {
        ToolResult Train(string flags) =>
            Tool.Run($"train --data {Repository.BreastCancer} --rounds 40 --checkpoint-every 10 --out {_folder.Path} --json {flags}");
        Train("--resume").Failed(2, "no checkpoint");
        double loss = Train("")["train_loss"];
        string newest = _folder["checkpoints/round-00000040.all.checkpoint"];
        File.WriteAllBytes(newest, File.ReadAllBytes(newest)[..^100]);

        var resumed = Train("--resume");

        Assert.Contains($"{newest} is damaged", resumed.Error, StringComparison.Ordinal);
        Assert.Equal(loss, resumed["train_loss"]);
        Train("--resume --gamma 0.123").Failed(2, newest, "gamma is 0.123 now");
        Train("--resume --partition by-label").Failed(2, "training rows");
    }

    private static Action<TrainingProgress> CancelAt(int round, CancellationTokenSource source) =>
        progress =>
        {
            if (progress.Round == round)
                source.Cancel();
        };
}
