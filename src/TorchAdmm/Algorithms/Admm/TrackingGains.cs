namespace TorchAdmm;

/// <summary>The numbers in the equations of <see cref="StepTracking{T, TState}"/> that may change from one exchange to the next.</summary>
/// <param name="Gamma">γ: how fast the correction grows.</param>
/// <param name="Rho">ρ: how much a neighbour counts against the agent's own steps.</param>
/// <param name="Kappa">κ: what the agent's steps are multiplied by.</param>
/// <param name="ResidualWeight">What a link's residual counts for in the correction.</param>
/// <param name="LookAhead">The share of λ that is used, from 0 to 1.</param>
internal readonly record struct TrackingGains(double Gamma, double Rho, double Kappa, double ResidualWeight, double LookAhead)
{
    /// <summary>As the options state them.</summary>
    public static TrackingGains Of(RuleSetup setup) =>
        new(setup.Gamma, setup.Rho, setup.OuterLearningRate, setup.Options.Tracking!.ResidualWeight, LookAhead: 1);
}
