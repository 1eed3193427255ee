using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// What each segment of a residual is multiplied by before top-k chooses from it: the root of the segment's f. An error in a weight
/// costs about its square times f, so the bytes go where they mend the loss most. The receiver has the same f, and divides again.
/// </summary>
internal sealed class SegmentScales<T>(Segment[] segments)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>
    /// The stiffest weights, up to this share of all, get no more than the next. All entries of a message are about as large, so a
    /// small tensor with a far higher scale could move only in tiny steps.
    /// </summary>
    private const double ShareAtTheTop = 0.05;

    /// <summary>So that every segment is sent in the end.</summary>
    private const double LeastScale = 1.0 / 32;

    private readonly T[] _scales = [.. segments.Select(_ => T.One)];
    private readonly ushort[] _sortedRates = new ushort[segments.Length];
    private readonly int[] _sortedLengths = new int[segments.Length];

    /// <summary>At most 1.</summary>
    public T this[int segment] => _scales[segment];

    /// <param name="rates">Each segment's f, as it travels.</param>
    public void Follow(ReadOnlySpan<ushort> rates)
    {
        double top = TopRate(rates);
        for (int segment = 0; segment < _scales.Length; segment++)
        {
            // A segment that no optimizer has stepped has no f to judge it by.
            double rate = Bfloat16.Widen(rates[segment]);
            double scale = rate > 0 && rate < top ? Math.Max(LeastScale, Math.Sqrt(rate / top)) : 1;
            _scales[segment] = T.CreateTruncating(scale);
        }
    }

    /// <summary>Turns the entries of a scaled vector back into those of the residual.</summary>
    public void Undo(ReadOnlySpan<int> indices, Span<T> values)
    {
        int start = 0;
        for (int segment = 0; segment < _scales.Length; segment++)
        {
            int found = indices[start..].BinarySearch(segments[segment].Offset + segments[segment].Length);
            var ofSegment = values.Slice(start, found < 0 ? ~found : found);
            System.Numerics.Tensors.TensorPrimitives.Divide<T>(ofSegment, _scales[segment], ofSegment);
            start += ofSegment.Length;
        }
    }

    private double TopRate(ReadOnlySpan<ushort> rates)
    {
        // Numbers that are not negative are in the order of their bits.
        rates.CopyTo(_sortedRates);
        for (int segment = 0; segment < segments.Length; segment++)
            _sortedLengths[segment] = segments[segment].Length;
        Array.Sort(_sortedRates, _sortedLengths);

        double weightsToPass = ShareAtTheTop * (segments[^1].Offset + segments[^1].Length);
        int place = segments.Length - 1;
        while (weightsToPass > _sortedLengths[place])
        {
            weightsToPass -= _sortedLengths[place];
            place--;
        }

        return Bfloat16.Widen(_sortedRates[place]);
    }
}
