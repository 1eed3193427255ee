using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Checks an optimizer's options, and describes them for comparison with a peer's or a checkpoint's.</summary>
internal static class OptionRules
{
    public static string Name(this Algorithm algorithm) => algorithm.ToString().ToLowerInvariant();

    public static bool Compresses(this Algorithm algorithm) =>
        algorithm is not (Algorithm.Atg or Algorithm.AllReduce or Algorithm.FedAvg or Algorithm.DiLoCo);

    public static bool IsAdmm(this Algorithm algorithm) => algorithm is Algorithm.Catg or Algorithm.Atg;

    /// <summary>Whether it takes local steps and then brings them to every agent.</summary>
    public static bool IsPeriodic(this Algorithm algorithm) => algorithm is Algorithm.FedAvg or Algorithm.DiLoCo or Algorithm.SparseLoCo;

    public static bool HasOuterMomentum(this Algorithm algorithm) => algorithm is Algorithm.DiLoCo or Algorithm.SparseLoCo;

    public static bool NeedsRing(this Algorithm algorithm) => algorithm == Algorithm.AllReduce || algorithm.IsPeriodic();

    public static bool HasOptimizer(this AdmmOptions options) => (options.LocalOptimizer ?? options.InnerOptimizer) is not null;

    /// <summary>Whether ADMM tracks the steps of a local optimizer.</summary>
    public static bool TracksSteps(this AdmmOptions options) => options.LocalOptimizer is not null && options.Algorithm.IsAdmm();

    /// <summary>All-reduce takes none: it hands a local optimizer the mean gradient.</summary>
    public static bool TakesLocalSteps(this AdmmOptions options) => options.TracksSteps() || options.Algorithm.IsPeriodic();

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
        Require.Between(options.LocalSteps, 1, 100_000, nameof(options.LocalSteps));
        Require.Positive(options.OuterLearningRate, nameof(options.OuterLearningRate));
        Require.FromZeroBelowOne(options.OuterMomentum, nameof(options.OuterMomentum));
        Require.AtLeast(options.Noise?.Variance, 0, nameof(options.Noise));
        Require.Between(options.Timeout.TotalSeconds, 0.001, 20 * 86_400, nameof(options.Timeout));
        Require.Between(options.Threads, 1, 1024, nameof(options.Threads));
        options.Link?.Validate();
        options.FaultTolerance?.Validate(agents);
        if ((LocalConflict(options) ?? Conflict(options, agents)) is { } conflict)
            throw new ArgumentException(conflict);
    }

    /// <summary>What gives link state its meaning. It leaves out what a scheduler may change.</summary>
    public static Description Describe(this AdmmOptions resolved, OptimizerHelper? optimizer) =>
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
            .Add("the seed", resolved.Seed)
            .Add("the inner optimizer", resolved.InnerOptimizer is null ? null : optimizer?.GetType().Name)
            .Add(resolved.LocalOptimizer is null ? null : new Description().Add("the local optimizer", optimizer?.GetType().Name))
            .Add(resolved.TakesLocalSteps() ? DescribeLocalSteps(resolved) : null);

    private static Description DescribeLocalSteps(AdmmOptions resolved) =>
        new Description()
            .Add("the local steps", resolved.LocalSteps)
            .Add("the outer learning rate", resolved.OuterLearningRate)
            .Add("the outer momentum", resolved.OuterMomentum)
            .Add(resolved.Lag > 1 ? new Description().Add("the lag", resolved.Lag) : null);

    private static string? LocalConflict(AdmmOptions options)
    {
        string algorithm = options.Algorithm.Name();
        if (!options.TakesLocalSteps() && (options.LocalSteps > 1 || options.OuterLearningRate is not null))
        {
            return options.Algorithm.IsAdmm()
                ? "Local steps and an outer learning rate need a local optimizer. Give one, or leave them out."
                : $"{algorithm} exchanges in every step. Leave out the local steps and the outer learning rate, or use catg.";
        }

        if (options.Link is not null && !options.TracksSteps())
            return "Only catg and atg with a local optimizer suit themselves to a link. Give a local optimizer, or leave the link out.";
        if (options.OuterMomentum is not null && !options.Algorithm.HasOuterMomentum())
            return $"{algorithm} has no outer momentum. Leave that out, or use diloco or sparseloco.";
        if (options.Algorithm.IsPeriodic() && options.Noise is not null)
            return $"Under {algorithm} all agents must receive the same numbers. Leave the noise out, or use catg.";
        if (options.Algorithm.IsPeriodic() && options.InnerOptimizer is not null)
            return $"{algorithm} takes local steps. Give the optimizer as the local one, not the inner one.";
        if (options.LocalOptimizer is null)
            return null;

        if (options.InnerOptimizer is not null)
            return "There is both a local and an inner optimizer. Leave one out: the local one suits most models.";
        if (!options.Algorithm.IsAdmm() && !options.Algorithm.NeedsRing())
            return $"{algorithm} cannot drive another optimizer. Use plain descent, or catg, atg, fedavg, diloco, sparseloco or allreduce.";
        if (options.LearningRate is not null || options.Momentum > 0 || options.WeightDecay > 0)
            return "With a local optimizer, LearningRate, Momentum and WeightDecay have no effect. Give them to the local optimizer.";
        if (options.Algorithm == Algorithm.AllReduce && options.DampedDirections > 0)
            return "allreduce hands the optimizer the mean gradient, and has no step to damp. Leave the damping out.";
        return options.SendValues ? "Sending values needs plain descent or an inner optimizer. Leave it out." : null;
    }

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
        if (
            options.HalfPrecisionLinks
            && !options.TracksSteps()
            && (!isSparseAndSynchronous || options.Noise is not null || options.SendValues)
        )
            return "16-bit link state needs catg, top-k or rand-k, and synchronous mode without faults, noise or sending values.";
        return null;
    }
}
