using System.Net;
using System.Net.Sockets;

namespace TorchAdmm.Tests;

/// <summary>A real server on a free loopback port.</summary>
internal sealed class NatsServer : IDisposable
{
    private readonly string[] _arguments;
    private ChildProcess _process;

    public NatsServer(params string[] arguments)
    {
        Port = FreePort();
        _arguments = [ChildProcess.Find("nats-server")!, .. arguments, "-a", "127.0.0.1", "-p", $"{Port}"];
        _process = Start();
    }

    public int Port { get; }

    public string Url => $"nats://127.0.0.1:{Port}";

    public static int FreePort()
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        return ((IPEndPoint)listener.LocalEndpoint).Port;
    }

    public static string Password(int rank) => $"secret-of-{rank}";

    public void Kill() => _process.Kill();

    public void Restart()
    {
        _process.Dispose();
        _process = Start();
    }

    public void Dispose() => _process.Dispose();

    private ChildProcess Start()
    {
        var process = new ChildProcess(_arguments, [.. Enumerable.Range(0, 4).Select(rank => ($"AGENT{rank}_PASSWORD", Password(rank)))]);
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
