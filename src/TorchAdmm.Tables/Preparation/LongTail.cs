namespace TorchAdmm.Tables;

/// <summary>What a sample of a column shows of the sizes of its numbers, from which to tell whether to read it on a logarithmic scale. It can be pooled.</summary>
/// <param name="Logarithms">Those of the numbers above 0.</param>
/// <param name="Zeros">How many are 0.</param>
/// <param name="Negatives">How many are below.</param>
internal readonly record struct LongTail(Moments Logarithms, double Zeros, double Negatives)
{
    /// <summary>The skewness of an exponential distribution. Amounts such as prices have more.</summary>
    private const double LongSkewness = 2;

    /// <summary>With a smaller deviation of the logarithms, the two scales hardly differ but for outliers.</summary>
    private const double WideSpread = 0.6;

    public static LongTail operator +(LongTail left, LongTail right) =>
        new(left.Logarithms + right.Logarithms, left.Zeros + right.Zeros, left.Negatives + right.Negatives);

    public LongTail With(double value) =>
        value switch
        {
            > 0 => this with { Logarithms = Logarithms.With(Math.Log(value)) },
            < 0 => this with { Negatives = Negatives + 1 },
            _ => this with { Zeros = Zeros + 1 },
        };

    /// <summary>The column on a logarithmic scale, if it holds amounts that are long-tailed and not mostly 0. Otherwise as it is.</summary>
    /// <param name="column">Its plain encoding.</param>
    /// <param name="numbers">All its numbers.</param>
    public ColumnSchema Suit(ColumnSchema column, Moments numbers)
    {
        double skewness = numbers.Cubes / numbers.Count / Math.Pow(numbers.Deviation(), 3);
        bool isLong = Negatives == 0 && Zeros < Logarithms.Count && skewness > LongSkewness && Logarithms.Deviation() > WideSpread;
        if (!isLong)
            return column;

        // Nearly all the positive numbers are well above the unit, where asinh(x / unit) is close to ln(2 x / unit).
        double unit = Math.Exp(Logarithms.Mean - 2 * Logarithms.Deviation());
        var read = Logarithms with { Mean = Logarithms.Mean + Math.Log(2 / unit) } + new Moments(Zeros, Mean: 0);
        return column with { LogUnit = unit, Shift = read.Mean, Scale = read.Deviation() };
    }
}
