namespace TorchAdmm;

/// <summary>An agent's place in a ring along which everything travels towards the next rank.</summary>
internal sealed class Ring(RuleSetup setup)
{
    public int Agents { get; } = setup.Topology.Agents;

    public int ToNext { get; } = LinkTo(setup, 1);

    public int FromPrevious { get; } = LinkTo(setup, setup.Topology.Agents - 1);

    /// <summary>The rank so many places before this agent's.</summary>
    public int Before(int places) => (setup.Rank - places + 2 * Agents) % Agents;

    private static int LinkTo(RuleSetup setup, int places) =>
        setup.Neighbours.ToList().IndexOf((setup.Rank + places) % setup.Topology.Agents);
}
