using System.IO.Hashing;
using System.Numerics.Tensors;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// The <see cref="NearMean"/> of the trainable tensors, without what rounding would break. A tensor stays within the range that it had
/// on the agents, an entry that nobody has moved keeps its bits, and a tensor that a user has changed by hand is not rounded at all.
/// </summary>
internal sealed class RoundedMean(ModelState state, Communicator communicator, ModelSurvey survey, WeightHistory history)
{
    /// <summary>Replaces the piece of the flat vector that begins at a given place.</summary>
    public void Replace(int start, Span<double> values)
    {
        var parts = state.Overlaps(start, values.Length).ToList();
        int[] unmoved = FindUnmoved(parts, values);
        double[] kept = Pick(values, unmoved);
        if (unmoved.Length > 0 && communicator.Differ([XxHash3.HashToUInt64(MemoryMarshal.AsBytes(kept.AsSpan()))])[0])
            unmoved = [];

        var byTouched = parts.ToLookup(part => survey.FactsOf(part.Index).WasTouched, part => part.Range);
        new NearMean(communicator, state.IsNarrow, survey.Counted).Replace(values, [.. byTouched[false]], exactly: [.. byTouched[true]]);

        foreach (var part in parts)
        {
            var facts = survey.FactsOf(part.Index);
            TensorPrimitives.Clamp<double>(values[part.Range], facts.Least, facts.Most, values[part.Range]);
        }

        for (int i = 0; i < unmoved.Length; i++)
            values[unmoved[i]] = kept[i];
    }

    private static double[] Pick(ReadOnlySpan<double> values, int[] places)
    {
        double[] picked = new double[places.Length];
        for (int i = 0; i < places.Length; i++)
            picked[i] = values[places[i]];
        return picked;
    }

    /// <summary>The places in the piece that no agent has moved, in ascending order.</summary>
    private int[] FindUnmoved(List<TensorPart> parts, ReadOnlySpan<double> values)
    {
        var candidates = parts.FindAll(part => survey.FactsOf(part.Index).MayHaveUnmoved && NearMean.MayRound(part.Range));
        if (candidates.Count == 0)
            return [];

        List<int> own = [];
        foreach (var part in candidates)
            own.AddRange(history.Unmoved(part.Tensor, part.First, values[part.Range]).Select(place => part.Range.Start.Value + place));
        return new CommonPlaces(communicator, values.Length).Of(own);
    }
}
