namespace TorchAdmm.Cli;

/// <summary>The circumstances in which a problem is loaded.</summary>
/// <param name="Seed">Stands in for --seed.</param>
/// <param name="Note">Receives remarks on the data.</param>
internal sealed record Loading(int Seed, Action<string> Note)
{
    /// <summary>This process's link to the others, if there are any.</summary>
    public Sites? Sites { get; init; }

    /// <summary>In a dry run, it stands in for the others.</summary>
    public DryRun? DryRun { get; init; }

    /// <summary>The checkpoint that the run resumes, if any. It needs the rows as they were read then.</summary>
    public SavedHeader? Saved { get; init; }

    /// <summary>Null without privacy.</summary>
    public PrivacyLedger? Ledger { get; init; }

    /// <summary>Null in a simulation.</summary>
    public int? Rank => Sites?.Peers.Rank ?? DryRun?.Rank;
}
