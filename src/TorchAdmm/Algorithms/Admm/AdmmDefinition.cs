namespace TorchAdmm;

/// <summary>What the definitions of Algorithms 1 and 2 share.</summary>
internal abstract class AdmmDefinition(string name, Features own) : RuleDefinition(name, Shared | own)
{
    public const Features Shared =
        Features.Topology | Features.RhoAndAlpha | Features.Noise | Features.FaultTolerance | Features.HalfPrecisionLinks;

    public sealed override RuleDefinition WithLocalOptimizer => field ??= new StepTrackingDefinition(Name, Has(Features.Compressor));

    /// <summary>
    /// Subtracting a lost message cannot undo an overwriting, or a rounding to 16 bits, and m would part from the neighbour's h for good.
    /// So a link then keeps m as it was last confirmed, and adds the later messages to that again.
    /// </summary>
    public static bool ReplaysMessages(AdmmOptions options) =>
        options.FaultTolerance is not null && (options.SendValues || options.HalfPrecisionLinks);

    /// <summary>Whether a message is decoded whole before it is added to a link's 16 bits.</summary>
    public static bool WidensMessages(AdmmOptions resolved) =>
        resolved.HalfPrecisionLinks && resolved is not { Compressor: SparseCompressor, Noise: null };

    public sealed override MemoryNeed Memory(AdmmOptions resolved, int neighbours)
    {
        double ofLink = (ReplaysMessages(resolved) ? 8 : 6) * (resolved.HalfPrecisionLinks ? 0.5 : 1);
        bool needsWholeVector = resolved.Compressor is not TopKCompressor || WidensMessages(resolved);
        return new(ofLink * neighbours + 2 + (needsWholeVector ? 1 : 0), Streams: 2 * neighbours);
    }

    // A high ρ spreads news fastest, but weakens an agent's response to its own gradient, which momentum needs to stay stable.
    public sealed override StepSizes DefaultSteps(StepScale scale) =>
        scale switch
        {
            { HasMomentum: false } => new(0.24 * Math.Min(1, scale.Boost) * scale.Pace, Gamma: 0.05 * scale.Pace, Rho: 2),
            { IsDamped: true } => new(0.3 * scale.Boost * scale.Pace, Gamma: 0.1 * scale.Pace, Rho: 0.85),
            _ => new(0.3 * scale.Boost * scale.Pace, Gamma: 0.15 * scale.Pace, Rho: 0.6),
        };
}
