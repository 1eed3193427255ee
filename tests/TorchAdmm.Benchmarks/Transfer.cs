using System.Diagnostics;
using TorchAdmm.Nats;
using TorchAdmm.Tests;

namespace TorchAdmm.Benchmarks;

/// <summary>The time that 16 MB take over a slow path that is reset or stalled a third of the way through.</summary>
internal static class Transfer
{
    private const int Size = 16_000_000;

    /// <param name="port">That of a NATS server on loopback.</param>
    public static void Print(string port)
    {
        (string Name, double Stall, bool Reset)[] troubles = [("clean", 0, false), ("a reset", 0, true), ("a stall of 20 s", 20, false)];
        var cases =
            from megabits in new[] { 20, 4 }
            from slowEnd in new[] { "sender", "receiver" }
            select Task.Factory.StartNew(
                () =>
                {
                    double[] seconds =
                    [
                        .. troubles.Select(trouble =>
                            Time(int.Parse(port, provider: null), megabits, slowEnd, trouble.Stall, trouble.Reset)
                        ),
                    ];
                    return $"{megabits} Mbit/s at the {slowEnd}: "
                        + string.Join(
                            ", ",
                            troubles.Select(
                                (trouble, i) => $"{trouble.Name} {seconds[i]:0.0} s ({(seconds[i] - trouble.Stall) / seconds[0]:0.00})"
                            )
                        );
                },
                TaskCreationOptions.LongRunning
            );
        cases.ToList().ForEach(result => Console.WriteLine(result.Result));
        Console.WriteLine(
            $"Peak memory of the process, with four transfers at once: {Process.GetCurrentProcess().PeakWorkingSet64 / 1e6:0} MB"
        );
    }

    private static double Time(int port, double megabits, string slowEnd, double stall, bool reset)
    {
        using var path = new SlowPath(port, megabits);
        string runId = Guid.NewGuid().ToString("N");
        NatsPeers Connect(int rank, string end) =>
            NatsPeers.Connect(
                new()
                {
                    Servers = end == slowEnd ? path.Url : $"nats://127.0.0.1:{port}",
                    RunId = runId,
                    Rank = rank,
                    Agents = 2,
                }
            );
        using NatsPeers sender = Connect(0, "sender"),
            receiver = Connect(1, "receiver");

        var clock = Stopwatch.StartNew();
        sender.Send(1, new byte[Size], reliable: true);
        while (path.Bytes < Size / 3)
            Thread.Sleep(10);
        path.Stall(TimeSpan.FromSeconds(stall));
        if (reset)
            path.Reset();
        return receiver.TryReceive(new ByteBuffer(), TimeSpan.FromMinutes(5), out _) ? clock.Elapsed.TotalSeconds : double.PositiveInfinity;
    }
}
