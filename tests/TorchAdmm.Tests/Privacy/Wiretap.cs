using System.Text;
using NATS.Client.Core;

namespace TorchAdmm.Tests;

/// <summary>Records all that a test's own server carries, as its operator could.</summary>
internal sealed class Wiretap : IAsyncDisposable
{
    private readonly NatsConnection _connection;
    private readonly List<(string Subject, byte[] Payload)> _packets = [];
    private INatsSub<byte[]> _subscription = null!;

    private Wiretap(NatsServer server) => _connection = new(new() { Url = server.Url, SubPendingChannelCapacity = 1_000_000 });

    public static async Task<Wiretap> On(NatsServer server)
    {
        var tap = new Wiretap(server);
        tap._subscription = await tap._connection.SubscribeCoreAsync<byte[]>("torchadmm.>");
        await tap._connection.PingAsync();
        return tap;
    }

    /// <summary>Everything so far.</summary>
    public async Task<IReadOnlyList<(string Subject, byte[] Payload)>> Packets()
    {
        await _connection.PingAsync();
        while (_subscription.Msgs.TryRead(out var packet))
            _packets.Add((packet.Subject, packet.Data ?? []));
        return _packets;
    }

    /// <summary>The same as one text, with a character for each byte.</summary>
    public async Task<string> Recording() =>
        string.Concat((await Packets()).Select(packet => packet.Subject + Encoding.Latin1.GetString(packet.Payload)));

    /// <summary>Sends everything so far a second time.</summary>
    public async Task Replay()
    {
        foreach (var (subject, payload) in await Packets())
            await _connection.PublishAsync(subject, payload);
        await _connection.PingAsync();
    }

    public async ValueTask DisposeAsync()
    {
        await _subscription.DisposeAsync();
        await _connection.DisposeAsync();
    }
}
