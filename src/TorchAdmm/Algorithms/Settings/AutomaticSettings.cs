namespace TorchAdmm;

/// <summary>Fills in the settings that a user left open. docs/method.md says where the numbers come from.</summary>
internal static class AutomaticSettings
{
    /// <summary>The mixing rate of a ring of eight, on which the base values were tuned at top 1%.</summary>
    private const double BaseMixing = 0.29,
        BaseFidelity = 0.01;

    /// <summary>Returns the options with every setting that the algorithm uses filled in, but for <see cref="LocalSettings.ResolveFor"/>'s.</summary>
    /// <param name="options">What the user gave.</param>
    /// <param name="agents">The number of agents.</param>
    /// <param name="layout">The model's parameters.</param>
    /// <param name="curvature">The loss's largest second derivative, or 0 if that is unknown.</param>
    public static TOptions Resolve<TOptions>(this TOptions options, int agents, VectorLayout layout, double curvature = 0)
        where TOptions : AdmmOptions
    {
        var topology = options.TopologyFor(agents);
        double degree = Math.Max(1, 2.0 * topology.Edges.Count / agents);
        double mixing = Math.Min(1, topology.SpectralGap * (1 + topology.MaxDegree) / degree);
        if (options.TakesLocalSteps())
            options = (TOptions)LocalSettings.Resolve(options, topology, layout, degree, mixing);
        var compressor = options.CompressorOr(share: 0.01);

        // News travels more slowly through a sparse graph and through short messages, and the steps must not outrun it.
        double pace =
            Math.Min(1, Math.Pow(mixing / BaseMixing, 0.3))
            * Math.Clamp(Math.Pow(compressor.Fidelity(layout) / BaseFidelity, 0.25), 0.1, 1);
        bool damped = options.DampedDirections > 0;
        double momentum = options.LocalOptimizer is not null ? 0 : options.Momentum ?? (damped ? 0.95 : 0.9);

        // Damping and momentum each let a longer step stay stable.
        double boost = Math.Min(damped ? 10.0 / 3 : 1, (1.5 + 4 * momentum * Math.Min(1, Math.Sqrt(mixing / BaseMixing))) / curvature);

        // A high rho spreads news fastest, but weakens an agent's response to its own gradient, which momentum needs to stay stable.
        var (learningRate, gamma, rho) = options.Algorithm switch
        {
            _ when options.Algorithm.NeedsRing() => (0.3 * boost, 1, 1),
            Algorithm.Catg or Algorithm.Atg when momentum == 0 => (0.24 * Math.Min(1, boost) * pace, 0.05 * pace, 2),
            Algorithm.Catg or Algorithm.Atg when damped => (0.3 * boost * pace, 0.1 * pace, 0.85),
            Algorithm.Catg or Algorithm.Atg => (0.3 * boost * pace, 0.15 * pace, 0.6),
            Algorithm.Choco => (0.1 * boost * pace, 0.05 * pace, 1),
            _ => (0.02 * boost * pace, 0.03 * pace, 1),
        };
        return (TOptions)(
            (AdmmOptions)options with
            {
                Topology = topology,
                Compressor = compressor,
                LearningRate = options.HasOptimizer() ? null : options.LearningRate ?? Rounded(learningRate),
                Momentum = momentum,
                Gamma = options.Gamma ?? Rounded(gamma),
                Rho = options.Rho ?? Rounded(rho / degree / Math.Sqrt(mixing)),
                Alpha = options.Alpha ?? 0.9,
            }
        );
    }

    public static Topology TopologyFor(this AdmmOptions options, int agents) =>
        options.Algorithm.NeedsRing() ? Topology.Ring(agents) : options.Topology ?? Topology.Ring(agents);

    /// <summary>
    /// To two digits, so that a printed setting is the one in force, and so that agents agree whatever their maths library.
    /// </summary>
    public static double Rounded(double value) =>
        double.Parse(
            value.ToString("G2", System.Globalization.CultureInfo.InvariantCulture),
            System.Globalization.CultureInfo.InvariantCulture
        );

    public static ValuePrecision TopKValues(this AdmmOptions options) =>
        options.SendValues ? ValuePrecision.Exact
        : options.TracksSteps() ? ValuePrecision.Bits1
        : options.Algorithm == Algorithm.SparseLoCo ? ValuePrecision.Bits2
        : ValuePrecision.Bits4;

    /// <summary>The compressor that was given, or else top-k of this share under the rules that compress.</summary>
    public static Compressor CompressorOr(this AdmmOptions options, double share) =>
        options.Compressor ?? (options.Algorithm.Compresses() ? Compressor.TopK(Rounded(share), options.TopKValues()) : Compressor.None);
}
