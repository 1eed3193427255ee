using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>With whom a session talks, and how patiently.</summary>
/// <param name="Topology">The graph along which all frames travel.</param>
/// <param name="Patience">How long it waits, and whether it is tolerant.</param>
/// <param name="Logger">Receives events. Without one, warnings go to standard error.</param>
/// <param name="Resumes">Whether a tolerant run carries on from a checkpoint, which it does with whoever has come by the timeout.</param>
internal sealed record SessionSettings(Topology Topology, Patience Patience, ILogger? Logger = null, bool Resumes = false)
{
    private static readonly Setting WireFormat = new("wire", "the wire format");
    private static readonly Setting Graph = new("topology", "the topology");
    private static readonly Setting Mode = new("mode", "the mode");

    public static Setting Agents { get; } = new("agents", "the number of agents");

    /// <summary>Whether saved settings are those of a run on a ring.</summary>
    public static bool HadRing(Description saved) => saved[Graph]?.StartsWith("ring ", StringComparison.Ordinal) == true;

    /// <summary>What gives a link's state its meaning, and so is saved with it.</summary>
    public Description DescribeLinks() =>
        new Description().Add(Graph, Topology.Fingerprint).Add(Mode, Patience.Tolerance is null ? "synchronous" : "tolerant");

    /// <summary>What the agents of any session must share.</summary>
    public Description Describe() =>
        new Description().Add(WireFormat, FrameHeader.CurrentVersion).Add(Agents, Topology.Agents).Add(DescribeLinks());
}
