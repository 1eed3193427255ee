using System.Globalization;

namespace TorchAdmm;

/// <summary>A column's lowest or highest value, where it stands so far from the others that it may be a code for "missing".</summary>
/// <param name="Value">The value.</param>
/// <param name="Rows">How many rows have it.</param>
/// <param name="IsOnlyNegative">Whether it is a code such as −999, and no other value is below zero.</param>
internal sealed record SuspectedCode(double Value, int Rows, bool IsOnlyNegative)
{
    /// <summary>One far value is an outlier, and is also some row's secret.</summary>
    private const int FewestRepeats = 3;

    /// <summary>The distance from the other values, in tails, at which a value is suspected. Nines need less.</summary>
    public static double FarFor(double value) => IsNines(value) ? 5 : 20;

    /// <summary>Whether a number is like 99, −999 or 9999.9, which is how people write "missing".</summary>
    public static bool IsNines(double value)
    {
        // Seven digits are what a float keeps.
        string digits = Math.Abs(value).ToString("G7", CultureInfo.InvariantCulture);
        return Math.Abs(value) >= 99 && digits.All(digit => digit is '9' or '.');
    }

    /// <param name="sorted">A column's numbers, in ascending order.</param>
    public static SuspectedCode? Among(double[] sorted) =>
        sorted is [var lowest, ..] ? Judge(lowest, sorted) ?? Judge(sorted[^1], sorted) : null;

    private static SuspectedCode? Judge(double value, double[] sorted)
    {
        double[] rest = Array.FindAll(sorted, other => other != value);
        int rows = sorted.Length - rest.Length;
        if (rows < FewestRepeats && !IsNines(value))
            return null;

        // Beside a single other value, as in a flag, nothing is far.
        bool isFlag = rest.Length == 0 || rest[0] == rest[^1];
        if (isFlag)
            return IsNines(value) ? new(value, rows, IsOnlyNegative: false) : null;

        var moments = Moments.Of(rest);
        bool isFar = Math.Abs(value - moments.Mean) >= FarFor(value) * moments.Tail();
        bool isOnlyNegative = value < 0 && rest[0] >= 0 && IsNines(value) && rows >= FewestRepeats;
        return isFar || isOnlyNegative ? new(value, rows, isOnlyNegative) : null;
    }
}
