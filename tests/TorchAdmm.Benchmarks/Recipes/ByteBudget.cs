namespace TorchAdmm.Benchmarks;

/// <summary>Settings with which a rule sends about a given share of all-reduce's bytes while it trains.</summary>
internal static class ByteBudget
{
    /// <summary>With more bytes than this share, half of the numbers are sent, and the rest goes into their precision.</summary>
    private const int RichRatio = 20;

    /// <summary>SparseLoCo's entries cost less than is reckoned, and it must not get fewer bytes than ours for that.</summary>
    private const double RivalsHeadroom = 1.1;

    /// <param name="options">Local steps that they give are kept.</param>
    /// <param name="ratio">All-reduce's bytes over the rule's.</param>
    /// <param name="agents">The agents, on a ring.</param>
    /// <param name="layout">The model's parameters.</param>
    public static AdmmOptions Within(AdmmOptions options, int ratio, int agents, VectorLayout layout)
    {
        double bytesAStep = MessageBudget.BytesOfAllReduce(layout.Length, agents) / ratio;
        if (options.Algorithm == Algorithm.SparseLoCo)
        {
            int period = options.LocalSteps ?? Math.Max(1, ratio / 20);
            double share = TopKCompressor.ShareWithin(
                RivalsHeadroom * bytesAStep * period / (agents - 1),
                layout.Length,
                valueBits: 2,
                most: 1
            );
            return options with { LocalSteps = period, Compressor = Compressor.TopK(share, ValuePrecision.Bits2) };
        }

        if (ratio < RichRatio)
        {
            double share = TopKCompressor.ShareWithin(0.9 * bytesAStep / 2, layout.Length, valueBits: 4, most: 1);
            return options with { Compressor = Compressor.TopK(share, ValuePrecision.Bits4) };
        }

        // Headers would be much of a message that went in every step.
        int steps = options.LocalSteps ?? Math.Max(1, ratio / 250);
        var budget = MessageBudget.For(new(Topology.Ring(agents), layout), StepTrackingDefinition.DefaultDirections, 1.0 / ratio);
        return options with { LocalSteps = steps, Compressor = Compressor.TopK(budget.ShareOfEntries(steps), ValuePrecision.Bits1) };
    }
}
