namespace TorchAdmm;

/// <summary>What an agent knows of how its trainable tensors came to be.</summary>
internal sealed class WeightHistory(ParameterTable table, UserEdits edits, Rule rule)
{
    /// <summary>So many entries are looked at together.</summary>
    private const int Block = 4096;

    /// <summary>Whether the user has changed the tensor between steps.</summary>
    public bool WasTouched(Tensor tensor) => SegmentOf(tensor) is { } segment && edits.WasTouched(segment);

    public bool HasUnmoved(Tensor tensor)
    {
        int length = (int)tensor.numel();
        double[] weights = new double[Math.Min(Block, length)];
        for (int start = 0; start < length; start += Block)
        {
            var block = weights.AsSpan(0, Math.Min(Block, length - start));
            tensor.Read(start, block);
            if (Unmoved(tensor, start, block).Count > 0)
                return true;
        }

        return false;
    }

    /// <summary>The places in a stretch of a tensor whose weights the rule has not moved.</summary>
    /// <param name="tensor">The tensor.</param>
    /// <param name="start">Where in it the stretch starts.</param>
    /// <param name="weights">What the stretch now holds.</param>
    public List<int> Unmoved(Tensor tensor, int start, ReadOnlySpan<double> weights)
    {
        List<int> places = [];
        if (SegmentOf(tensor) is { } segment)
            rule.FindUnmoved(table.Segments[segment].Offset + start, weights, places);
        return places;
    }

    private int? SegmentOf(Tensor tensor)
    {
        for (int segment = 0; segment < table.Trained.Count; segment++)
        {
            var bound = table.Trained[segment];
            if (ReferenceEquals(bound.Parameter, tensor) || bound.Aliases.Exists(alias => ReferenceEquals(alias.Parameter, tensor)))
                return segment;
        }

        return null;
    }
}
