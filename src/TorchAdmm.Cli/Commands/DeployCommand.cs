using System.CommandLine;
using TorchAdmm.Nats;

namespace TorchAdmm.Cli;

internal sealed class DeployCommand : FlagSet
{
    private readonly Option<int?> _sites;
    private readonly Option<int?> _port;
    private readonly Option<int?> _days;
    private readonly Option<string?> _host;
    private readonly Option<string?> _runId;
    private readonly Option<string?> _out;
    private readonly Option<string?> _serverFolder;
    private readonly Option<bool> _webSocket;
    private readonly Argument<string[]> _trainFlags = new("train flags")
    {
        Description = "After --, flags of train that every site is to use.",
    };

    private DeployCommand(Command command)
        : base(command)
    {
        _sites = Whole("--sites", "The number of sites, up to 1,000.");
        _host = Text("--host", "NAME", "The name or address by which the sites reach the server.");
        _out = Text("--out", "DIR", "A new folder, for the server's files and each site's.");
        _serverFolder = Text(
            "--server-folder",
            "DIR",
            "The absolute path that the folder named server will have on the server's machine. [where it is written]"
        );
        _webSocket = Switch("--websocket", "Connect by wss://, for sites that allow only web traffic.");
        _port = Whole("--port", "The server's port. [4222, or 443 with --websocket]");
        _runId = Text("--run-id", "NAME", "The name of the run. [sites]");
        _days = Whole("--days", "How long the certificates are valid. [365]");
        command.Add(_trainFlags);
    }

    public static Command Create(Terminal terminal)
    {
        var command = new Command("deploy", "Write a NATS server's configuration, and each site's certificate and command.");
        var deploy = new DeployCommand(command);
        command.SetAction(given => deploy.Run(given, terminal));
        return command;
    }

    private void Run(ParseResult given, Terminal terminal)
    {
        if ((given.GetValue(_sites), given.GetValue(_host), given.GetValue(_out)) is not (int sites, { } host, { Length: > 0 } folder))
            throw new ArgumentException("deploy needs --sites N, --host NAME and --out DIR.");
        bool webSocket = given.GetValue(_webSocket);
        var port = given.GetValue(_port) ?? (webSocket ? 443 : 4222);
        var days = given.GetValue(_days) ?? 365;
        Require.Between(sites, 1, 1000);
        Require.Between(port, 1, ushort.MaxValue);
        Require.Between(days, 1, 36_500);
        if (Uri.CheckHostName(host) is UriHostNameType.Unknown or UriHostNameType.Basic || !host.All(char.IsAscii))
            throw new ArgumentException("--host must be a name such as nats.example.org, or an IP address, without a scheme or a port.");
        if (File.Exists(folder) || (Directory.Exists(folder) && Directory.EnumerateFileSystemEntries(folder).Any()))
            throw new ArgumentException($"{folder} is not empty, and may hold keys that are in use. Give --out a new folder.");

        var deployment = new Deployment(
            sites,
            host.Trim('[', ']'),
            port,
            webSocket,
            given.GetValue(_runId) ?? "sites",
            given.GetValue(_trainFlags) ?? []
        )
        {
            ServerFolder = given.GetValue(_serverFolder),
        };
        NatsSettings.RequireRunId(deployment.RunId);
        TrainCommand.RequireValid(deployment.Flags(rank: 0), terminal);
        deployment.Write(folder, days);

        string configuration = $"{deployment.ServerFolder ?? Path.Combine(folder, "server")}/{Deployment.ServerConfiguration}";
        terminal.Output.WriteLine(
            $"""
            Start the server from its folder, where the sites reach it as {deployment.Address}:
              nats-server -c {Shell.Word(ForeignText.Printable(configuration))}
            Give each site its own folder, from site-0 to site-{sites - 1}, by a private channel. There:
              torchadmm train --site site-0 --data TABLE.csv --out model
            The sites' folders hold the key that seals their messages. Keep them from the server's machine and from whoever runs it.
            """
        );
    }
}
