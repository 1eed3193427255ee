namespace TorchAdmm;

/// <summary>Checks an optimizer's options, and describes them for comparison with a peer's or a checkpoint's.</summary>
internal static class OptionRules
{
    public static string Name(this Algorithm algorithm) => algorithm.ToString().ToLowerInvariant();

    public static bool Compresses(this Algorithm algorithm) => algorithm is not (Algorithm.Atg or Algorithm.AllReduce);

    public static bool IsAdmm(this Algorithm algorithm) => algorithm is Algorithm.Catg or Algorithm.Atg;

    public static void Validate(this AdmmOptions options, int agents)
    {
        Require.Defined(options.Algorithm, nameof(options.Algorithm));
        Require.Positive(options.LearningRate, nameof(options.LearningRate));
        Require.FromZeroBelowOne(options.Momentum, nameof(options.Momentum));
        Require.AtLeast(options.WeightDecay, 0, nameof(options.WeightDecay));
        Require.AboveZeroUpToOne(options.Gamma, nameof(options.Gamma));
        Require.Positive(options.Rho, nameof(options.Rho));
        Require.AboveZeroUpToOne(options.Alpha, nameof(options.Alpha));
        Require.AboveZeroUpToOne(options.Beta, nameof(options.Beta));
        Require.AboveZeroUpToOne(options.Eta, nameof(options.Eta));
        Require.AboveZeroUpToOne(options.Phi, nameof(options.Phi));
        Require.Between(options.DampedDirections, 0, 64, nameof(options.DampedDirections));
        Require.AtLeast(options.Noise?.Variance, 0, nameof(options.Noise));
        Require.Between(options.Timeout.TotalSeconds, 0.001, 20 * 86_400, nameof(options.Timeout));
        Require.Between(options.Threads, 1, 1024, nameof(options.Threads));
        options.FaultTolerance?.Validate();
        if (Conflict(options, agents) is { } conflict)
            throw new ArgumentException(conflict);
    }

    /// <summary>What gives link state its meaning. It leaves out what a scheduler may change.</summary>
    public static Description Describe(this AdmmOptions resolved) =>
        new Description()
            .Add("the algorithm", resolved.Algorithm.Name())
            .Add("the compressor", resolved.Compressor)
            .Add("the topology", resolved.Topology!.Fingerprint)
            .Add("the mode", resolved.FaultTolerance is null ? "synchronous" : "tolerant")
            .Add("gamma", resolved.Gamma)
            .Add("rho", resolved.Rho)
            .Add("alpha", resolved.Alpha)
            .Add("beta", resolved.Beta)
            .Add("eta", resolved.Eta)
            .Add("phi", resolved.Phi)
            .Add("the damped directions", resolved.DampedDirections)
            .Add("16-bit link state", resolved.HalfPrecisionLinks)
            .Add("sending values", resolved.SendValues)
            .Add("the noise", resolved.Noise?.Variance)
            .Add("noise at both ends", resolved.Noise?.SenderKnows)
            .Add("the seed", resolved.Seed);

    private static string? Conflict(AdmmOptions options, int agents)
    {
        string algorithm = options.Algorithm.Name();
        if (options.Topology is { } topology && topology.Agents != agents)
            return $"The topology has {topology.Agents} agents, but there are {agents}. Make it for {agents}.";
        if (!options.Algorithm.Compresses() && options.Compressor is not (null or NoCompressor))
            return $"{algorithm} sends everything, so it cannot use the compressor {options.Compressor}. Leave that out, or use catg.";
        if (options.Algorithm == Algorithm.AllReduce && options.Noise is not null)
            return "allreduce is the noiseless yardstick. Leave the noise out, or use another algorithm.";
        if (options.FaultTolerance is not null && !options.Algorithm.IsAdmm())
            return $"{algorithm} does not survive lost messages or absent agents. Use catg or atg with faults and in tolerant mode.";
        if (options.InnerOptimizer is not null && !options.Algorithm.IsAdmm() && options.Algorithm != Algorithm.AllReduce)
            return $"{algorithm} cannot drive another optimizer. Use plain descent, or catg, atg or allreduce.";
        if (options.InnerOptimizer is not null && options.DampedDirections > 0)
            return "Damping shapes plain descent, and another optimizer shapes its own step. Leave one of them out.";
        if (options.InnerOptimizer is not null && options.LearningRate is not null)
            return "With an inner optimizer, LearningRate has no effect. Give the rate to the inner optimizer.";

        bool isSparseAndSynchronous = options is { Algorithm: Algorithm.Catg, FaultTolerance: null, Compressor: null or SparseCompressor };
        if (options.SendValues && (!isSparseAndSynchronous || options.Compressor is SparseCompressor { Values: not ValuePrecision.Exact }))
            return "Sending values needs catg, top-k or rand-k with exact values, and synchronous mode without faults.";
        if (options.HalfPrecisionLinks && (!isSparseAndSynchronous || options.Noise is not null || options.SendValues))
            return "16-bit link state needs catg, top-k or rand-k, and synchronous mode without faults, noise or sending values.";
        return null;
    }
}
