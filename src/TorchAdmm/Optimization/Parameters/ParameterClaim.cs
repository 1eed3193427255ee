namespace TorchAdmm;

/// <summary>Keeps two agents of one process from training the same memory. Frozen parameters may be shared.</summary>
internal sealed class ParameterClaim : IDisposable
{
    private static readonly List<WeakReference<ParameterClaim>> Claims = [];

    private readonly PeerGroup _peers;
    private readonly ParameterTable _table;
    private readonly HashSet<nint> _addresses;

    public unsafe ParameterClaim(PeerGroup peers, ParameterTable table)
    {
        _peers = peers;
        _table = table;
        _addresses = [.. table.Parameters.Select(parameter => (nint)parameter.Address())];
        lock (Claims)
        {
            Claims.RemoveAll(claim => !claim.TryGetTarget(out var held) || held._peers.HasLeft);
            foreach (var claim in Claims)
            {
                if (!claim.TryGetTarget(out var held) || held._peers.Rank == peers.Rank)
                    continue;

                // Memory that was freed may have been handed out again, so the other's parameters must still be alive.
                if (held._addresses.Overlaps(_addresses) && held.IsAlive)
                {
                    throw new ArgumentException(
                        $"Agents {held._peers.Rank} and {peers.Rank} were given the same parameters. Make a model for each, inside its loop."
                    );
                }
            }

            Claims.Add(new(this));
        }
    }

    private bool IsAlive => _table.Parameters.All(parameter => !parameter.IsInvalid);

    public void Dispose()
    {
        lock (Claims)
            Claims.RemoveAll(claim => claim.TryGetTarget(out var held) && held == this);
    }
}
