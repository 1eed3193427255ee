namespace TorchAdmm;

/// <summary>
/// A site's budget of differential privacy. With one of its rows more or less, no event that concerns what the site sends becomes more than
/// e^ε times as likely, but for a probability of δ.
/// </summary>
/// <param name="Epsilon">ε, from 0.01 to 100. Lower is more private. Values from 1 to 8 are common.</param>
public sealed record PrivacyOptions(double Epsilon)
{
    /// <summary>δ, from 1e-10 to 0.01, and 1e-6 by default. Keep it well below one over the site's rows.</summary>
    public double Delta { get; init; } = 1e-6;

    /// <summary>A row's gradient is scaled down to this norm where it is longer, and the noise is in proportion to it. It is 1 by default.</summary>
    public double ClipNorm { get; init; } = 1;

    /// <summary>For a simulation whose agents choose differently: each one's ε, in place of <see cref="Epsilon"/>.</summary>
    public IReadOnlyList<double>? EpsilonByAgent { get; init; }

    /// <summary>
    /// A file in which each step is counted before it is taken, so that no crash can forget one. A later run with the same file gets only
    /// what is left of the budget. By default it is beside the run's checkpoints, and without any there is none.
    /// </summary>
    public string? LedgerPath { get; init; }

    internal PrivacyBudget BudgetOf(int agent) => new(EpsilonByAgent?[agent] ?? Epsilon, Delta);

    /// <param name="agents">Their number, if it is known.</param>
    internal void Validate(int? agents)
    {
        foreach (double epsilon in EpsilonByAgent ?? [Epsilon])
            Require.Between(epsilon, 0.01, 100, nameof(Epsilon));
        Require.Between(Delta, 1e-10, 0.01);
        Require.Positive(ClipNorm);
        if (EpsilonByAgent?.Count is { } given && agents is not null && given != agents)
            throw new ArgumentException($"There are {given} values of ε for {agents} agents. Give one for each, or one for all.");
    }
}

internal readonly record struct PrivacyBudget(double Epsilon, double Delta)
{
    /// <summary>The noise of a single release that takes all of it. One that is to take a share s needs 1 / √s times as much.</summary>
    public double NoiseOfWhole() => Accountant.Noise(Epsilon, Delta);
}
