using TorchSharp.Modules;
using static TorchAdmm.AutomaticSettings;

namespace TorchAdmm;

/// <summary>Fills in the settings that are left open under local steps. docs/local-steps.md says where the numbers come from.</summary>
internal static class LocalSettings
{
    public static AdmmOptions Resolve(AdmmOptions options, Topology topology, VectorLayout layout, double degree, double mixing) =>
        options.Algorithm switch
        {
            Algorithm.FedAvg => options with { LocalSteps = options.LocalSteps ?? 50, OuterLearningRate = options.OuterLearningRate ?? 1 },
            Algorithm.DiLoCo => options with
            {
                LocalSteps = options.LocalSteps ?? 50,
                OuterLearningRate = options.OuterLearningRate ?? 0.7,
                OuterMomentum = options.OuterMomentum ?? 0.6,
            },
            Algorithm.SparseLoCo => ForSparseLoCo(options, topology.Agents, options.LocalSteps ?? 5),
            _ => ForAdmm(options, topology, layout, degree, mixing),
        };

    /// <summary>Fills in κ, which depends on the kind of optimizer, once that has been made.</summary>
    public static AdmmOptions ResolveFor(this AdmmOptions resolved, OptimizerHelper? optimizer) =>
        !resolved.TracksSteps() || resolved.OuterLearningRate is not null
            ? resolved
            : resolved with
            {
                OuterLearningRate = OptimizerGroup.Normalises(optimizer!) ? Rounded(Math.Sqrt(resolved.Topology!.Agents)) : 1,
            };

    private static AdmmOptions ForAdmm(AdmmOptions options, Topology topology, VectorLayout layout, double degree, double mixing)
    {
        Compressor CompressorOf(ExchangePlan plan) => options.CompressorOr(Share(topology.Agents, layout.Length, plan.Steps * plan.Thrift));
        var plan = ExchangePlan.For(options, topology.MaxDegree, plan => CompressorOf(plan).TypicalBytes(layout));
        return options with
        {
            LocalSteps = plan.Steps,
            Lag = plan.Lag,
            Compressor = CompressorOf(plan),
            DampedDirections = options.GivenDampedDirections ?? 16,
            Gamma = options.Gamma ?? Rounded(Math.Min(0.3, 0.06 * Math.Pow(plan.Steps, 0.7))),
            Rho = options.Rho ?? Rounded(4.3 / degree / Math.Sqrt(mixing) * Math.Pow(plan.Steps, -0.4)),
            Alpha = options.Alpha ?? 1,
        };
    }

    /// <summary>What sends just under 1% of all-reduce's bytes on a ring. More than eight agents make room for their longer ending.</summary>
    private static double Share(int agents, int parameters, double steps)
    {
        // Headers take the room of about 50 numbers, so in a tiny model sending fewer than 16 would save next to nothing.
        double budget = agents > 8 ? 0.93 : Math.Max(0.5, (1 - 1.0 / agents) / 0.875),
            share = Math.Max(0.025, 0.035 - 50.0 / parameters) * Math.Pow(steps * budget, 1.2);
        return Math.Min(1, Math.Max(16.0 / parameters, Math.Min(0.5, share)));
    }

    private static AdmmOptions ForSparseLoCo(AdmmOptions options, int agents, int steps) =>
        options with
        {
            LocalSteps = steps,
            Compressor = options.CompressorOr(share: Math.Min(0.5, 0.07 * steps / agents)),
            OuterLearningRate = options.OuterLearningRate
                ?? (options.Compressor is null or SparseCompressor ? Rounded(Math.Min(0.45, 3.6 / agents)) : 1),
            OuterMomentum = options.OuterMomentum ?? 0.95,
        };
}
