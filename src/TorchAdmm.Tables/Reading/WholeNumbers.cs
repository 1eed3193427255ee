using System.Runtime.InteropServices;

namespace TorchAdmm.Tables;

/// <summary>Tells from a column's whole numbers whether they are the codes of classes, quantities such as prices, or row numbers.</summary>
internal sealed class WholeNumbers
{
    /// <summary>So few different values are taken for classes, and so few rows show no pattern.</summary>
    private const int Few = 20;

    private readonly Dictionary<double, long> _counts = [];
    private double _least = double.PositiveInfinity;
    private double _most = double.NegativeInfinity;
    private long _cells;
    private bool _hasRepeats;

    /// <summary>As far as the first thousand values show.</summary>
    public bool AreAllDifferent => _cells > Few && !_hasRepeats;

    public int Distinct => _counts.Count;

    public bool AreSerial => AreAllDifferent && Span < 1.5 * _cells;

    /// <summary>Codes are few, or run from 0 or 1 without a gap, or are each about as common as the others.</summary>
    public bool AreQuantities =>
        _counts.Count > TableLimits.Categories
        || (
            _counts.Count > 2
            && Span > Few
            && !(_counts.Count <= Few && _cells >= 3 * _counts.Count)
            && !(_least is 0 or 1 && Span == _counts.Count && _cells >= 2 * _counts.Count)
            && _counts.Values.Min() < Math.Max(3, _cells / 5.0 / _counts.Count)
        );

    private double Span => _most - _least + 1;

    public void Add(double value)
    {
        _cells++;
        _least = Math.Min(_least, value);
        _most = Math.Max(_most, value);
        if (_counts.Count > TableLimits.Categories)
            return;
        CollectionsMarshal.GetValueRefOrAddDefault(_counts, value, out bool wasSeen)++;
        if (wasSeen)
            _hasRepeats = true;
    }
}
