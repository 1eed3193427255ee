using System.Text.Json;
using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

/// <summary>A user's own tolerant loop as a process, which takes its time where it is told to. It prints what it did as JSON.</summary>
/// <param name="Server">The NATS server.</param>
/// <param name="Rank">One of three.</param>
/// <param name="Rounds">Where its loop ends.</param>
/// <param name="StepMilliseconds">How long each step takes.</param>
/// <param name="BusySeconds">How long it computes in round 20, and again before it finishes.</param>
internal sealed record PacedAgent(string Server, int Rank, int Rounds, int StepMilliseconds = 0, double BusySeconds = 0)
{
    public static void Run(string json) => JsonSerializer.Deserialize<PacedAgent>(json)!.Run();

    public ChildProcess Start() => new([.. ChildProcess.TestsCommand, "paced-agent", JsonSerializer.Serialize(this)]);

    private void Run()
    {
        TorchRuntime.Load();
        torch.set_num_threads(1);
        var terminal = new Cli.Terminal(Console.Out, Console.Error);
        using var shards = Toys.Shards(3);
        using var model = Toys.Mlp();
        using var peers = NatsPeers.Connect(
            new()
            {
                Servers = Server,
                RunId = "r",
                Rank = Rank,
                Agents = 3,
                Logger = terminal,
            }
        );
        var tolerance = new FaultTolerance { Silence = TimeSpan.FromSeconds(1.5), Deadline = TimeSpan.FromSeconds(0.1) };
        using var optimizer = new CompressedAdmm(
            model,
            peers,
            new()
            {
                Compressor = Compressor.TopK(0.2),
                FaultTolerance = tolerance,
                Logger = terminal,
            }
        );
        int steps = 0;
        for (; optimizer.Round < Rounds; steps++)
        {
            if (steps == 20)
                terminal.Note("under way");
            Thread.Sleep(StepMilliseconds + (steps == 20 ? (int)(1000 * BusySeconds) : 0));
            optimizer.Fit(model, shards[Rank].Batches(8, optimizer.Round + 1, start: optimizer.Round));
        }

        Thread.Sleep(TimeSpan.FromSeconds(BusySeconds));
        optimizer.Finish();
        Console.WriteLine(
            JsonSerializer.Serialize(
                new
                {
                    steps,
                    agents_covered = optimizer.AgentsCovered,
                    accuracy = model.Accuracy(shards[0]),
                }
            )
        );
    }
}
