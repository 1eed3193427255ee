using System.Runtime.CompilerServices;

namespace TorchAdmm.Tables;

/// <summary>The two ends of a column's numbers, at which a code for "missing" would stand.</summary>
internal struct Extremes()
{
    /// <summary>Fewer rows with a far value are outliers.</summary>
    private const int FewestRows = 3;

    /// <summary>A code is at least so many times the range of the other values away from them.</summary>
    private const double Far = 2;

    /// <summary>A column's only negative value is a code from this size on. Smaller ones, such as −1, are often real.</summary>
    private const double LeastNegativeCode = 9;

    private const double LeastPositiveCode = 99;

    private End _low = new();

    /// <summary>The low end of the negated numbers.</summary>
    private End _high = new();

    /// <summary>A NaN is passed over.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Add(double value)
    {
        _low.Add(value);
        _high.Add(-value);
    }

    /// <summary>A recurring whole number that stands well apart from the others, or is the only one below zero. It is never 0.</summary>
    public readonly double? SuspectedCode()
    {
        double lowest = _low.Value;
        double highest = -_high.Value;
        bool isOnlyNegative = lowest <= -LeastNegativeCode && _low.Next >= 0 && highest > _low.Next;
        if (lowest < 0 && _low.IsRoundAndRecurs && (isOnlyNegative || _low.IsFarFrom(highest)))
            return lowest;
        if (highest >= LeastPositiveCode && _high.IsRoundAndRecurs && _high.IsFarFrom(-lowest))
            return highest;
        return null;
    }

    /// <summary>How many rows have this value, if it is at an end.</summary>
    public readonly int RowsOf(double value) =>
        value == _low.Value ? _low.Rows
        : value == -_high.Value ? _high.Rows
        : 0;

    /// <summary>The lowest value, its rows, and the next lowest.</summary>
    private struct End()
    {
        public double Value { get; private set; } = double.PositiveInfinity;

        public double Next { get; private set; } = double.PositiveInfinity;

        public int Rows { get; private set; }

        public readonly bool IsRoundAndRecurs => Rows >= FewestRows && (double.IsInteger(Value) || TorchAdmm.SuspectedCode.IsNines(Value));

        /// <summary>Beside a single other value, as in a flag, nothing is far.</summary>
        public readonly bool IsFarFrom(double highest) => highest > Next && Next - Value >= Far * (highest - Next);

        [MethodImpl(MethodImplOptions.AggressiveInlining)]
        public void Add(double value)
        {
            if (!(value < Next))
                return;
            if (value < Value)
                (Value, Next, Rows) = (value, Value, 1);
            else if (value == Value)
                Rows++;
            else
                Next = value;
        }
    }
}
