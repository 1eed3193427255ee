using System.Numerics;
using static TorchAdmm.AutomaticSettings;

namespace TorchAdmm;

/// <summary>What either ADMM rule becomes under a local optimizer. docs/local-steps.md says where the numbers come from.</summary>
internal sealed class StepTrackingDefinition(string name, bool compresses)
    : RuleDefinition(name, AdmmDefinition.Shared | Own | (compresses ? Features.Compressor : 0))
{
    private const Features Own = Features.LocalSteps | Features.Link | Features.Adaptation;

    /// <summary>News takes too long to go round a larger ring than this.</summary>
    private const int LargestRing = 12;

    private const int DefaultDirections = 4;

    /// <summary>Of all-reduce's bytes. It is under 1% so that a run of 100 steps has room for its ending.</summary>
    private const double DefaultShareOfBytes = 1.0 / 124;

    /// <summary>What the headers of a frame and its message take, beside two bytes for each segment.</summary>
    private const int HeaderBytes = 53;

    public override ValuePrecision TopKValues => ValuePrecision.Bits1;

    /// <summary>The top-k with which an agent of two neighbours sends about a given share of all-reduce's bytes.</summary>
    /// <param name="shareOfBytes">That share.</param>
    /// <param name="steps">The local steps to an exchange.</param>
    /// <param name="agents">The number of agents.</param>
    /// <param name="layout">The model's parameters.</param>
    /// <param name="directions">The most directions that a matrix has.</param>
    public static double ShareWithin(double shareOfBytes, int steps, int agents, VectorLayout layout, int directions = DefaultDirections)
    {
        double ofAllReduce = 2.0 * sizeof(float) * layout.Length * Math.Max(0.5, 1 - 1.0 / agents);
        double ofMessage = shareOfBytes * ofAllReduce * steps / 2;

        // In a tiny model the headers would leave nothing, and sending less than they take would save next to nothing.
        double ofEntries = Math.Max(0.7 * ofMessage, ofMessage - HeaderBytes - sizeof(ushort) * layout.Matrices.Count);
        double ofWeights = ofEntries * (1 - new DirectionLayout(layout, directions).ShareOfBytes);
        return Math.Min(1, Math.Max(16.0 / layout.Length, TopKCompressor.ShareWithin(ofWeights, layout.Length, valueBits: 1, most: 0.5)));
    }

    public override Rule Create<T>(RuleSetup setup) =>
        setup.Options.HalfPrecisionLinks ? Create<float, ushort>(setup) : Create<T, T>(setup);

    // Tolerant agents restore their checkpoints one by one while the others run, so they could not move to the graph of an older one.
    public override Topology DefaultTopology(AdmmOptions options, int agents) =>
        agents > LargestRing && options is { KeepsRing: false, FaultTolerance: null } ? Topology.Chords(agents) : Topology.Ring(agents);

    public override MemoryNeed Memory(AdmmOptions resolved, int neighbours)
    {
        bool isSparse = resolved is { Compressor: SparseCompressor, Noise: null };
        bool widens = resolved is { HalfPrecisionLinks: true, Compressor: not TopKCompressor };
        bool needsWholeVector = widens || (resolved.AdaptsToTheRun && !isSparse);
        bool glides = resolved.FaultTolerance is not null;
        double modelSizes = (resolved.HalfPrecisionLinks ? 1.0 : 2.0) * neighbours + 2 + (needsWholeVector ? 1 : 0) + (glides ? 1 : 0);
        return new(modelSizes, Streams: neighbours) { KeptEntryLists = neighbours };
    }

    public override AdmmOptions WithDefaults(AdmmOptions options, Circumstances circumstances)
    {
        var (topology, layout) = circumstances;
        int directions = options.GivenDampedDirections ?? DefaultDirections;

        // Chords share out the bytes of a ring. A denser graph that the user chose gets them for each pair of links.
        double shareOfBytes = DefaultShareOfBytes * (topology.Name == "chords" ? 2 / circumstances.Degree : 1);
        Compressor CompressorOf(ExchangePlan plan) =>
            options.CompressorOr(ShareWithin(shareOfBytes * plan.Thrift, plan.Steps, topology.Agents, layout, directions));
        double withDirections = 1 / (1 - new DirectionLayout(layout, directions).ShareOfBytes);
        double? givenBytes = options.Link is null ? null : options.Compressor?.TypicalBytes(layout);
        var plan = ExchangePlan.For(options, topology.MaxDegree, plan =>
            withDirections * (givenBytes ?? CompressorOf(plan).TypicalBytes(layout))
        );

        double gamma = Rounded(Math.Min(0.12, 0.024 * Math.Pow(plan.Steps, 0.7)));
        double rho = Rounded(circumstances.Rho(2) * Math.Pow(plan.Steps, -0.4));
        var tracking = options.Tracking ?? TrackingSettings.Default;
        return options with
        {
            LocalSteps = plan.Steps,
            Lag = plan.Lag,
            Compressor = CompressorOf(plan),
            DampedDirections = directions,
            Gamma = options.Gamma ?? gamma,
            Rho = options.Rho ?? rho,
            Alpha = options.Alpha ?? 1,
            Tracking = tracking with
            {
                OpenGamma = options.Gamma is null ? gamma : tracking.OpenGamma,
                OpenRho = options.Rho is null ? rho : tracking.OpenRho,
            },
        };
    }

    public override AdmmOptions WithDefaultsForOptimizer(AdmmOptions resolved, bool normalises)
    {
        if (resolved.OuterLearningRate is not null)
            return resolved;
        double kappa = Rounded(GainControl.StartingKappa(normalises, resolved.Topology!.Agents));
        return resolved with { OuterLearningRate = kappa, Tracking = resolved.Tracking! with { OpenKappa = kappa } };
    }

    // An agent that is the whole run has nothing to adapt to, and trains to the bits of its optimizer.
    private static Rule Create<T, TState>(RuleSetup setup)
        where T : unmanaged, IFloatingPointIeee754<T>
        where TState : unmanaged =>
        setup.Options.AdaptsToTheRun && setup.Topology.Agents > 1
            ? new AdaptiveTracking<T, TState>(setup)
            : new StepTracking<T, TState>(setup);
}
