using System.Text.Json.Nodes;
using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

/// <summary>A server drops a client for which it holds more than <c>max_pending</c>, 64 MB by default.</summary>
[Trait("Speed", "Slow")]
public sealed class SlowReaderTests
{
    private const int Senders = 14;
    private const int Size = 18 << 20;

    [FactNeeding(NatsServer.Program)]
    public void Many_neighbours_with_wide_windows_do_not_overfill_the_server_when_their_reader_stalls()
    {
        int monitor = NatsServer.FreePort();
        using var server = new NatsServer("-m", $"{monitor}");
        using var path = new SlowPath(server.Port, megabits: 10_000);
        NatsPeers Connect(string url, int rank) => NatsServer.Connect(url, rank, options => options with { Agents = Senders + 1 });
        using var reader = Connect(path.Url, rank: 0);
        var senders = Enumerable.Range(1, Senders).Select(rank => Connect(server.Url, rank)).ToList();
        try
        {
            // Each has the fast path to itself at first, so its window grows as far as it may.
            senders.ForEach(sender => NatsServer.Carries(sender, reader));
            senders.ForEach(sender => NatsServer.Carries(sender, reader, Size));

            byte[] message = new byte[Size / 2];
            long pending = 0;
            path.StallDuring(() =>
            {
                senders.ForEach(sender => sender.Send(0, message, reliable: true));
                Thread.Sleep(TimeSpan.FromSeconds(3));
                pending = LongestQueue(monitor);
            });

            for (int arrived = 0; arrived < Senders; arrived++)
                Assert.True(reader.TryReceive(new ByteBuffer(), TimeSpan.FromSeconds(60), out _));

            // Each window may be overrun by one piece.
            Assert.InRange(pending, 1, 33 << 20);
            Assert.DoesNotContain("Slow Consumer", server.Log, StringComparison.Ordinal);
        }
        finally
        {
            senders.ForEach(sender => sender.Dispose());
        }
    }

    private static long LongestQueue(int monitor)
    {
        using var client = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        using var response = client.Send(new(HttpMethod.Get, $"http://127.0.0.1:{monitor}/connz"));
        var connections = JsonNode.Parse(response.Content.ReadAsStream())!["connections"]!.AsArray();
        return connections.Max(connection => (long)connection!["pending_bytes"]!);
    }
}
