using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>The <see cref="Fingerprint"/> of the built-in loop: simulated, on threads, and through the tool on each transport.</summary>
internal static class RunFingerprints
{
    private static readonly NetworkFaults Losing = new()
    {
        Drop = 0.1,
        Jitter = 2,
        Duplicate = 0.1,
        Active = 0.9,
    };

    private static readonly NetworkFaults Crashing = new() { Crashes = [new(1, Round: 5, ReturnRound: 60), new(2, Round: 70)] };

    public static void Print()
    {
        foreach (var (name, options) in Fingerprint.Rules())
        {
            Fingerprint.Print($"simulation {name}", () => Simulate(options));
            Fingerprint.Print($"simulation {name}, losing", () => Simulate(options with { Faults = Losing }));
            Fingerprint.Print($"simulation {name}, crashing", () => Simulate(options with { Faults = Crashing, Rounds = 120 }));
            Fingerprint.Print($"threads {name}", () => Distribute(options));
        }

        var plain = Fingerprint.Rules().First().Options;
        var thorough = plain with { MaxGradientNorm = 0.5, WeightByRows = true, EarlyStopping = new(), WarmUpRounds = 5 };
        Fingerprint.Print("simulation thorough", () => Simulate(thorough));
        Fingerprint.Print("simulation thorough, unbatched", () => Simulate(thorough with { BatchAgents = false }));
        Fingerprint.Print("simulation full batch", () => Simulate(thorough with { BatchSize = TrainingOptions.FullBatch }));
        Fingerprint.Print("simulation tolerant", () => Simulate(plain with { FaultTolerance = new() }));
        Fingerprint.Print("threads thorough", () => Distribute(thorough));
        Fingerprint.Print("workload", () => TrainWorkload(plain with { MaxGradientNorm = 0.5 }));
        foreach (string flags in (string[])["", "--local-optimizer adamw", "--algorithm sparseloco --local-optimizer adamw"])
            PrintTool(flags);
    }

    private static Partition Shards(TrainingOptions options) => Toys.Shards(options.Topology?.Agents ?? 4);

    private static double[] Numbers(TrainingRun run)
    {
        using (run)
            return
            [
                .. run.Model.Weights(),
                .. run.History.SelectMany(each => new[] { each.TrainLoss, each.GradientNorm, each.ConsensusError }),
            ];
    }

    private static double[] Simulate(TrainingOptions options)
    {
        using var shards = Shards(options);
        return Numbers(Simulation.Train(() => Fingerprint.Network(), Losses.CrossEntropy.WithL2Penalty(1e-4), shards, options));
    }

    private static double[] Distribute(TrainingOptions options)
    {
        using var shards = Shards(options);
        return InProcessPeers.Run(shards.Count, peers =>
            Numbers(DistributedTraining.Train(peers, () => Fingerprint.Network(), Losses.CrossEntropy, shards[peers.Rank], options))
        )[0];
    }

    private static double[] TrainWorkload(TrainingOptions options)
    {
        using var shards = Shards(options);
        var workload = new Workload<Model, Batch>(
            () => Sequential(BatchNorm1d(8), Dropout(0.1), Fingerprint.Network()),
            (model, batch) => Losses.CrossEntropy(model, batch)
        );
        return Numbers(Simulation.Train(workload, [.. shards.Select(shard => new AgentData<Batch>(shard.Batches(25)))], options));
    }

    private static void PrintTool(string flags)
    {
        string[] train = Tool.Split(
            $"train --data {Repository.HeartDisease} --missing mean --model mlp:32 --rounds 200 --no-batch-agents {flags}"
        );
        using var folder = new TempFolder();
        void PrintModel(string transport) =>
            Fingerprint.Print($"tool {transport} {flags}", () =>
                File.ReadAllBytes(Path.Combine(folder[transport], "weights.dat")).Select(value => (double)value)
            );

        Tool.Run($"{train[0]} {string.Join(' ', train[1..])} --agents 3 --out {folder["simulated"]}").Succeeded();
        PrintModel("simulated");

        string[] launcher = [ChildProcess.Find("mpirun.mpich")!, "-n", "3"];
        using var ranks = new ChildProcess(
            [.. launcher, .. ChildProcess.ToolCommand, .. train, "--transport", "mpi", "--out", folder["mpi"]],
            ("TORCHADMM_MPI_LIBRARY", "libmpich.so.12")
        );
        ranks.WaitForExit().Succeeded();
        PrintModel("mpi");

        using var sites = new Consortium(3, $"{string.Join(' ', train[1..])}");
        sites.Start(0, folder: folder["nats"]);
        sites.Start(1);
        sites.Start(2);
        Array.ForEach(sites.WaitForExit(), result => result.Succeeded());
        PrintModel("nats");
    }
}
