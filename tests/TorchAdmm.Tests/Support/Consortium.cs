namespace TorchAdmm.Tests;

/// <summary>A NATS server and one process of the tool for each site, with a folder each unless the flags name one.</summary>
internal sealed class Consortium(int sites, FormattableString flags) : IDisposable
{
    private readonly Fleet _started = new([]);
    private readonly ChildProcess?[] _current = new ChildProcess?[sites];

    public NatsServer Server { get; } = new();

    public TempFolder Folder { get; } = new();

    public ChildProcess this[int rank] => _current[rank]!;

    public string Out(int rank) => Folder[$"out{rank}"];

    /// <summary>Starts a process that does not take the place of the site's own.</summary>
    public ChildProcess Launch(int rank, FormattableString more)
    {
        _started.Add(
            new([
                .. ChildProcess.ToolCommand,
                .. Tool.Split($"train --transport {Server.Url} --run-id r --agents {sites} --rank {rank} --json"),
                .. Tool.Split(flags),
                .. Tool.Split(more),
            ])
        );
        return _started[^1];
    }

    public ChildProcess Start(int rank, string more = "", string? folder = "") =>
        _current[rank] = folder is null ? Launch(rank, $"{more}") : Launch(rank, $"--out {(folder == "" ? Out(rank) : folder)} {more}");

    public void StartAll(string more = "") => Array.ForEach([.. Enumerable.Range(0, sites)], rank => Start(rank, more));

    /// <summary>Waits for these sites, or else for all.</summary>
    public ToolResult[] WaitForExit(params int[] ranks) =>
        [.. (ranks.Length > 0 ? ranks : Enumerable.Range(0, sites)).Select(rank => this[rank].WaitForExit())];

    public byte[] Weights(int rank) => File.ReadAllBytes(Path.Combine(Out(rank), "weights.dat"));

    public string[] Saved(int rank, string pattern = "*.checkpoint") =>
        Path.Combine(Out(rank), "checkpoints") is var folder && Directory.Exists(folder) ? Directory.GetFiles(folder, pattern) : [];

    public void Dispose()
    {
        _started.Dispose();
        Server.Dispose();
        Folder.Dispose();
    }
}
