namespace TorchAdmm;

/// <summary>Fills in the settings that a user left open. docs/method.md says where the numbers come from.</summary>
internal static class AutomaticSettings
{
    public static TOptions Resolve<TOptions>(this TOptions options, int agents, VectorLayout layout)
        where TOptions : AdmmOptions
    {
        var topology = options.Algorithm == Algorithm.AllReduce ? Topology.Ring(agents) : options.Topology ?? Topology.Ring(agents);
        var compressor = options.Compressor ?? DefaultCompressor(options);
        return (TOptions)((AdmmOptions)options with
        {
            Topology = topology,
            Compressor = compressor,
            LearningRate = options.InnerOptimizer is null ? options.LearningRate ?? 0.3 : null,
            Momentum = options.Momentum ?? 0.9,
            Gamma = options.Gamma ?? 0.2,
            Rho = options.Rho ?? 0.5,
            Alpha = options.Alpha ?? 0.9,
        });
    }

    public static Compressor DefaultCompressor(AdmmOptions options) =>
        !options.Algorithm.Compresses() ? Compressor.None
        : Compressor.TopK(0.01, options.SendValues ? ValuePrecision.Exact : ValuePrecision.Bits4);
}
