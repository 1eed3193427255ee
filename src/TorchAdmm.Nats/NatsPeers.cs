using System.Buffers;
using System.Collections.Concurrent;
using System.Diagnostics;
using System.Globalization;
using System.Security.Cryptography;
using System.Threading.Channels;
using Microsoft.Extensions.Logging;
using NATS.Client.Core;

namespace TorchAdmm.Nats;

/// <summary>
/// One agent that reaches the others through a NATS server. Agents start in any order, and outlast a restart of the server.
/// A message from agent i to agent j travels on the subject <c>torchadmm.RUN.j.i</c>, so the server can enforce who is who.
/// </summary>
public sealed partial class NatsPeers : PeerGroup
{
    private const int MaxPieceBytes = 256 << 10;
    private const long MaxLossyBacklog = 32 << 20;
    private static readonly TimeSpan TickInterval = TimeSpan.FromMilliseconds(200),
        Parting = TimeSpan.FromSeconds(3);

    private readonly NatsPeerOptions _options;
    private readonly NatsConnection _connection;
    private readonly uint _process = (uint)RandomNumberGenerator.GetInt32(1, int.MaxValue);
    private readonly Dictionary<int, PeerStream> _streams = [];
    private readonly Channel<(string Subject, byte[] Packet)> _outgoing = Channel.CreateUnbounded<(string, byte[])>(
        new() { SingleReader = true }
    );
    private readonly BlockingCollection<(int Sender, ReadOnlyMemory<byte> Message)> _arrived = [];
    private readonly CancellationTokenSource _closing = new();
    private readonly Task[] _loops;
    private readonly int _pieceBytes;
    private long _backlog;
    private volatile string? _refusal;

    private NatsPeers(NatsPeerOptions options, NatsConnection connection)
        : base(options.Rank, options.Agents)
    {
        (_options, _connection) = (options, connection);
        _pieceBytes = Math.Clamp(connection.ServerInfo!.MaxPayload - PacketHeader.Size, 1, MaxPieceBytes);
        Watch(connection, options.Logger);
        var subscription = connection
            .SubscribeCoreAsync<byte[]>($"torchadmm.{options.RunId}.{Rank}.*", opts: new() { ChannelOpts = new() { Capacity = 1 << 16 } })
            .AsTask()
            .GetAwaiter()
            .GetResult();
        _loops = [Task.Run(() => ReceiveAsync(subscription)), Task.Run(PublishAsync), Task.Run(TickAsync)];
    }

    /// <summary>Connects to a server. It does not wait for the other agents.</summary>
    /// <exception cref="PeerException">No server answered in time, or it refused the credentials.</exception>
    public static NatsPeers Connect(NatsPeerOptions options)
    {
        ArgumentNullException.ThrowIfNull(options);
        Require.Between(options.Agents, 1, Topology.MaxAgents, nameof(options.Agents));
        Require.Between(options.Rank, 0, options.Agents - 1, nameof(options.Rank));
        return new(options, NatsConnector.ConnectAsync(options).GetAwaiter().GetResult());
    }

    /// <inheritdoc/>
    public override void Send(int receiver, ReadOnlySpan<byte> message, bool reliable)
    {
        ObjectDisposedException.ThrowIf(_closing.IsCancellationRequested, this);
        if (!reliable && Interlocked.Read(ref _backlog) > MaxLossyBacklog)
            return;
        lock (_streams)
            StreamTo(receiver).Send(message, reliable);
    }

    /// <inheritdoc/>
    public override bool TryReceive(IBufferWriter<byte> message, TimeSpan timeout, out int sender)
    {
        ArgumentNullException.ThrowIfNull(message);
        if (_refusal is { } refusal)
            throw new PeerException(refusal);
        bool found = _arrived.TryTake(out var next, (int)Math.Min(Math.Ceiling(timeout.TotalMilliseconds), int.MaxValue));
        message.Write(next.Message.Span);
        sender = next.Sender;
        return found;
    }

    /// <inheritdoc/>
    protected override void Dispose(bool disposing)
    {
        if (_closing.IsCancellationRequested)
            return;

        AwaitAcknowledgements();
        lock (_streams)
            _streams.Values.ToList().ForEach(stream => stream.Close());
        _outgoing.Writer.Complete();
        Task.WaitAny([_loops[1]], Parting);
        _closing.Cancel();
        Task.WaitAny([_connection.DisposeAsync().AsTask()], Parting);
        Task.WaitAny([Task.WhenAll(_loops)], Parting);
        base.Dispose(disposing);
    }

    [LoggerMessage(20, LogLevel.Warning, "Agent {Agent} lost its NATS server, and keeps trying to reconnect.")]
    private static partial void LogDisconnected(ILogger logger, int agent);

    [LoggerMessage(21, LogLevel.Information, "Agent {Agent} has reconnected to a NATS server.")]
    private static partial void LogReconnected(ILogger logger, int agent);

    // A neighbour may still need the last messages sent again. One that has gone quiet, or has left, is not waited for.
    private void AwaitAcknowledgements()
    {
        for (var clock = Stopwatch.StartNew(); _refusal is null; Thread.Sleep(50))
        {
            lock (_streams)
            {
                var open = _streams.Values.Where(stream => !stream.IsFlushed).ToList();
                if (open.Count == 0 || clock.Elapsed > (_connection.ConnectionState == NatsConnectionState.Open ? Parting : 5 * Parting))
                    return;
                open.ForEach(stream => stream.Tick());
            }
        }
    }

    private void Watch(NatsConnection connection, ILogger? logger)
    {
        bool wasLost = false;
        connection.ConnectionDisconnected += (_, _) =>
        {
            wasLost = true;
            if (logger is not null && !_closing.IsCancellationRequested)
                LogDisconnected(logger, Rank);
            return default;
        };
        connection.ConnectionOpened += (_, _) =>
        {
            if (logger is not null && wasLost)
                LogReconnected(logger, Rank);
            return default;
        };
        connection.ServerError += (_, error) =>
        {
            // After reconnecting, the client also tries to subscribe to a reply inbox, which we neither use nor allow.
            if (
                error.Error.Contains("Permissions Violation", StringComparison.Ordinal)
                && error.Error.Contains("torchadmm.", StringComparison.Ordinal)
            )
                _refusal =
                    $"The NATS server does not let these credentials act as agent {Rank} of run {_options.RunId}. Use that agent's own.";
            return default;
        };
    }

    private PeerStream StreamTo(int peer)
    {
        if (_streams.TryGetValue(peer, out var known))
            return known;

        string subject = FormattableString.Invariant($"torchadmm.{_options.RunId}.{peer}.{Rank}");
        void Publish(byte[] packet)
        {
            // While there is no server, a queue would only grow. Reliable pieces are sent again later.
            if (_connection.ConnectionState == NatsConnectionState.Open && _outgoing.Writer.TryWrite((subject, packet)))
                Interlocked.Add(ref _backlog, packet.Length);
        }

        return _streams[peer] = new(_process, _pieceBytes, Publish, message => _arrived.Add((peer, message)));
    }

    private async Task ReceiveAsync(INatsSub<byte[]> subscription)
    {
        await foreach (var packet in subscription.Msgs.ReadAllAsync(_closing.Token).ConfigureAwait(false))
        {
            bool named = ushort.TryParse(
                packet.Subject.AsSpan(packet.Subject.LastIndexOf('.') + 1),
                NumberStyles.None,
                CultureInfo.InvariantCulture,
                out ushort sender
            );
            lock (_streams)
            {
                if (!named || sender == Rank || !StreamTo(sender).Accept(packet.Data))
                    Telemetry.FramesRejected.Add(1, Telemetry.Agent(Rank));
            }
        }
    }

    private async Task PublishAsync()
    {
        await foreach (var (subject, packet) in _outgoing.Reader.ReadAllAsync(_closing.Token).ConfigureAwait(false))
        {
            Interlocked.Add(ref _backlog, -packet.Length);
            try
            {
                await _connection.PublishAsync(subject, packet, cancellationToken: _closing.Token).ConfigureAwait(false);
            }
            catch (Exception e) when (e is NatsException or OperationCanceledException && !_closing.IsCancellationRequested)
            {
                // To the streams this is one more lost packet.
            }
        }

        await _connection.PingAsync(_closing.Token).ConfigureAwait(false);
    }

    private async Task TickAsync()
    {
        using var timer = new PeriodicTimer(TickInterval);
        while (await timer.WaitForNextTickAsync(_closing.Token).ConfigureAwait(false))
        {
            lock (_streams)
            {
                foreach (var stream in _streams.Values)
                    stream.Tick();
            }
        }
    }
}
