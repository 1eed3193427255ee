using TorchSharp.Modules;
using static TorchAdmm.AutomaticSettings;

namespace TorchAdmm;

/// <summary>Fills in the settings that are left open under local steps. docs/method.md says where the numbers come from.</summary>
internal static class LocalSettings
{
    public static AdmmOptions Resolve(AdmmOptions options, int agents, double degree, double mixing) =>
        options.Algorithm switch
        {
            Algorithm.FedAvg => options with { LocalSteps = options.LocalSteps ?? 50, OuterLearningRate = options.OuterLearningRate ?? 1 },
            Algorithm.DiLoCo => options with
            {
                LocalSteps = options.LocalSteps ?? 50,
                OuterLearningRate = options.OuterLearningRate ?? 0.7,
                OuterMomentum = options.OuterMomentum ?? 0.6,
            },
            Algorithm.SparseLoCo => ForSparseLoCo(options, agents, options.LocalSteps ?? 5),
            _ => ForAdmm(options, agents, degree, mixing, options.LocalSteps ?? 1),
        };

    /// <summary>Fills in κ, which depends on the kind of optimizer, once that has been made.</summary>
    public static AdmmOptions ResolveFor(this AdmmOptions resolved, OptimizerHelper? optimizer) =>
        !resolved.TracksSteps() || resolved.OuterLearningRate is not null
            ? resolved
            : resolved with
            {
                OuterLearningRate = OptimizerGroup.Normalises(optimizer!) ? Rounded(Math.Sqrt(resolved.Topology!.Agents)) : 1,
            };

    private static AdmmOptions ForAdmm(AdmmOptions options, int agents, double degree, double mixing, int steps) =>
        options with
        {
            LocalSteps = steps,
            Compressor = options.CompressorOr(share: Math.Min(0.5, 0.035 * Math.Pow(steps * Budget(agents), 1.2))),
            DampedDirections = options.GivenDampedDirections ?? 16,
            Gamma = options.Gamma ?? Rounded(Math.Min(0.3, 0.06 * Math.Pow(steps, 0.7))),
            Rho = options.Rho ?? Rounded(4.3 / degree / Math.Sqrt(mixing) * Math.Pow(steps, -0.4)),
            Alpha = options.Alpha ?? 1,
        };

    /// <summary>All-reduce's bytes as a share of those with eight agents. More agents get no more.</summary>
    private static double Budget(int agents) => Math.Clamp((1 - 1.0 / agents) / 0.875, 0.5, 1);

    private static AdmmOptions ForSparseLoCo(AdmmOptions options, int agents, int steps) =>
        options with
        {
            LocalSteps = steps,
            Compressor = options.CompressorOr(share: Math.Min(0.5, 0.07 * steps / agents)),
            OuterLearningRate = options.OuterLearningRate ?? 1,
            OuterMomentum = options.OuterMomentum ?? 0.95,
        };
}
