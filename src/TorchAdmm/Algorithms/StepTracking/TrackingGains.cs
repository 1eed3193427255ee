namespace TorchAdmm;

/// <summary>The numbers in the equations of <see cref="StepTracking{T, TState}"/> that may change from one exchange to the next.</summary>
/// <param name="Gamma">γ: how fast the correction grows.</param>
/// <param name="Rho">ρ: how much a neighbour counts against the agent's own steps.</param>
/// <param name="Kappa">κ: what the agent's steps are multiplied by.</param>
/// <param name="ResidualWeight">ω: what a link's residual counts for in the correction.</param>
/// <param name="LookAhead">The share of λ that is used, from 0 to 1.</param>
internal readonly record struct TrackingGains(double Gamma, double Rho, double Kappa, double ResidualWeight, double LookAhead)
{
    /// <summary>For weights that have had no step of their own, the share of the way from v to x that v goes in an exchange.</summary>
    public double Relay { get; init; } = 0.1;

    /// <summary>What v then counts for beside the links, in place of 1.</summary>
    public double IdleWeight { get; init; } = 1;

    /// <summary>As the options state them.</summary>
    public static TrackingGains Of(RuleSetup setup) =>
        new(setup.Gamma, setup.Rho, setup.OuterLearningRate, setup.Options.Tracking!.ResidualWeight, LookAhead: 1);
}
