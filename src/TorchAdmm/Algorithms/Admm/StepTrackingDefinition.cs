using static TorchAdmm.AutomaticSettings;

namespace TorchAdmm;

/// <summary>What either ADMM rule becomes under a local optimizer. docs/local-steps.md says where the numbers come from.</summary>
internal sealed class StepTrackingDefinition(string name, bool compresses)
    : RuleDefinition(name, AdmmDefinition.Shared | Features.LocalSteps | Features.Link | (compresses ? Features.Compressor : 0))
{
    public override ValuePrecision TopKValues => ValuePrecision.Bits1;

    public override Rule Create<T>(RuleSetup setup) =>
        setup.Options.HalfPrecisionLinks ? new StepTracking<float, ushort>(setup) : new StepTracking<T, T>(setup);

    public override MemoryNeed Memory(AdmmOptions resolved, int neighbours)
    {
        bool widens = resolved is { HalfPrecisionLinks: true, Compressor: not TopKCompressor },
            glides = resolved.FaultTolerance is not null;
        double modelSizes = (resolved.HalfPrecisionLinks ? 1.0 : 2.0) * neighbours + 2 + (widens ? 1 : 0) + (glides ? 1 : 0);
        return new(modelSizes, Streams: neighbours) { KeptEntryLists = neighbours };
    }

    public override AdmmOptions WithDefaults(AdmmOptions options, Circumstances circumstances)
    {
        var (topology, layout) = circumstances;
        Compressor CompressorOf(ExchangePlan plan) => options.CompressorOr(Share(topology.Agents, layout.Length, plan.Steps * plan.Thrift));
        double? givenBytes = options.Link is null ? null : options.Compressor?.TypicalBytes(layout);
        var plan = ExchangePlan.For(options, topology.MaxDegree, plan => givenBytes ?? CompressorOf(plan).TypicalBytes(layout));
        return options with
        {
            LocalSteps = plan.Steps,
            Lag = plan.Lag,
            Compressor = CompressorOf(plan),
            DampedDirections = options.GivenDampedDirections ?? 16,
            Gamma = options.Gamma ?? Rounded(Math.Min(0.3, 0.06 * Math.Pow(plan.Steps, 0.7))),
            Rho = options.Rho ?? Rounded(circumstances.Rho(4.3) * Math.Pow(plan.Steps, -0.4)),
            Alpha = options.Alpha ?? 1,
        };
    }

    public override AdmmOptions WithDefaultsForOptimizer(AdmmOptions resolved, bool normalises) =>
        resolved with
        {
            OuterLearningRate = resolved.OuterLearningRate ?? (normalises ? Rounded(Math.Sqrt(resolved.Topology!.Agents)) : 1),
        };

    /// <summary>What sends just under 1% of all-reduce's bytes on a ring. More than eight agents make room for their longer ending.</summary>
    private static double Share(int agents, int parameters, double steps)
    {
        // Headers take the room of about 50 numbers, so in a tiny model sending fewer than 16 would save next to nothing.
        double budget = agents > 8 ? 0.93 : Math.Max(0.5, (1 - 1.0 / agents) / 0.875),
            share = Math.Max(0.025, 0.035 - 50.0 / parameters) * Math.Pow(steps * budget, 1.2);
        return Math.Min(1, Math.Max(16.0 / parameters, Math.Min(0.5, share)));
    }
}
