using System.Diagnostics;
using System.Net;
using System.Net.Sockets;

namespace TorchAdmm.Tests;

/// <summary>A TCP path to a port on loopback, of limited speed in each direction, which can be reset and stalled.</summary>
internal sealed class SlowPath : IDisposable
{
    private readonly TcpListener _listener = new(IPAddress.Loopback, 0);
    private readonly List<Socket> _sockets = [];
    private readonly ManualResetEventSlim _flowing = new(initialState: true);
    private readonly double _bytesASecond;
    private long _bytes;

    /// <param name="port">Where it leads. With null it takes each call and hangs up.</param>
    /// <param name="megabits">Its speed.</param>
    public SlowPath(int? port, double megabits = 1000)
    {
        _bytesASecond = megabits * 1e6 / 8;
        _listener.Start();
        Spawn(() =>
        {
            while (true)
                Join(_listener.AcceptSocket(), port);
        });
    }

    public string Url => $"nats://{_listener.LocalEndpoint}";

    /// <summary>What it has carried, both ways.</summary>
    public long Bytes => Interlocked.Read(ref _bytes);

    public void Reset()
    {
        lock (_sockets)
        {
            _sockets.ForEach(socket => socket.Close(timeout: 0));
            _sockets.Clear();
        }
    }

    public void Stall(TimeSpan duration) => StallDuring(() => Thread.Sleep(duration));

    public void StallDuring(Action work)
    {
        _flowing.Reset();
        work();
        _flowing.Set();
    }

    public void Dispose()
    {
        _listener.Dispose();
        Reset();
    }

    private static void Spawn(Action work) =>
        new Thread(() =>
        {
            try
            {
                work();
            }
            catch (Exception e) when (e is SocketException or ObjectDisposedException or InvalidOperationException) { }
        })
        {
            IsBackground = true,
        }.Start();

    private void Join(Socket caller, int? port)
    {
        if (port is null)
        {
            caller.Dispose();
            return;
        }

        var server = new Socket(SocketType.Stream, ProtocolType.Tcp) { NoDelay = true };
        caller.NoDelay = true;
        server.Connect(IPAddress.Loopback, port.Value);
        lock (_sockets)
            _sockets.AddRange(caller, server);
        Spawn(() => Carry(caller, server));
        Spawn(() => Carry(server, caller));
    }

    private void Carry(Socket from, Socket to)
    {
        using (to)
        {
            byte[] buffer = new byte[16 << 10];
            var (clock, free) = (Stopwatch.StartNew(), 0.0);
            while (from.Receive(buffer) is > 0 and var count)
            {
                _flowing.Wait();

                // A sleep that overran is made up for, within limits.
                free = Math.Max(free, clock.Elapsed.TotalSeconds - 0.02) + count / _bytesASecond;
                Thread.Sleep(TimeSpan.FromSeconds(Math.Max(0, free - clock.Elapsed.TotalSeconds)));
                to.Send(buffer.AsSpan(0, count));
                Interlocked.Add(ref _bytes, count);
            }
        }
    }
}
