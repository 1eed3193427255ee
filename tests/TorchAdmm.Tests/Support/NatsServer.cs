using System.Net;
using System.Net.Sockets;
using System.Security.Cryptography;
using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

/// <summary>A real server on a free loopback port.</summary>
internal sealed class NatsServer : IDisposable
{
    public const string Program = "nats-server";

    private readonly string[] _arguments;
    private ChildProcess _process;

    public NatsServer(params string[] arguments)
    {
        Port = FreePort();
        _arguments = [ChildProcess.Find(Program)!, .. arguments, "-a", "127.0.0.1", "-p", $"{Port}"];
        _process = Start();
    }

    public int Port { get; }

    public string Url => $"nats://127.0.0.1:{Port}";

    public string Log => _process.Error;

    public static int FreePort()
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        return ((IPEndPoint)listener.LocalEndpoint).Port;
    }

    public static string Password(int rank) => $"secret-of-{rank}";

    /// <summary>A configuration for four agents with passwords, each of which may act only as itself.</summary>
    public static string Passwords =>
        "authorization { users = [\n"
        + string.Concat(
            Enumerable
                .Range(0, 4)
                .Select(rank =>
                    $"{{ user: agent{rank}, password: {Password(rank)}, permissions: {{ publish: \"torchadmm.*.*.{rank}\", subscribe: \"torchadmm.*.{rank}.*\" }} }}\n"
                )
        )
        + "] }\n";

    public static NatsPeers Connect(string servers, int rank, Func<NatsPeerOptions, NatsPeerOptions>? adjust = null)
    {
        var options = new NatsPeerOptions
        {
            Servers = servers,
            RunId = "r",
            Rank = rank,
            Agents = 2,
        };
        return NatsPeers.Connect(adjust?.Invoke(options) ?? options);
    }

    /// <summary>Checks that a message from one arrives whole at the other.</summary>
    public static void Carries(PeerGroup sender, PeerGroup receiver, int bytes = 3, Action? meanwhile = null)
    {
        byte[] sent = RandomNumberGenerator.GetBytes(bytes);
        sender.Send(receiver.Rank, sent, reliable: true);
        meanwhile?.Invoke();
        var message = new ByteBuffer();
        Assert.True(receiver.TryReceive(message, TimeSpan.FromSeconds(60), out _));
        Assert.True(message.Span.SequenceEqual(sent));
    }

    public void WaitToSay(string text, int times) => _process.WaitUntil(() => _process.Error.Split(text).Length > times);

    public void Kill() => _process.Kill();

    public void Restart()
    {
        _process.Dispose();
        _process = Start();
    }

    public void Dispose() => _process.Dispose();

    private ChildProcess Start()
    {
        var process = new ChildProcess(_arguments);
        process.WaitToSay("Server is ready");
        return process;
    }
}

/// <summary>Processes that end together.</summary>
internal sealed class Fleet(IEnumerable<ChildProcess> processes) : List<ChildProcess>(processes), IDisposable
{
    public ToolResult[] WaitForExit() => [.. this.Select(process => process.WaitForExit())];

    public void Dispose() => ForEach(process => process.Dispose());
}
