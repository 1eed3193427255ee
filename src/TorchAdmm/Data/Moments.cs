using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>What some numbers show of their size. Moments can be pooled, and stay exact for numbers far from zero.</summary>
/// <param name="Count">How many there are.</param>
/// <param name="Mean">Their mean.</param>
/// <param name="Squares">The sum of their distances from the mean, squared.</param>
/// <param name="Cubes">The same, cubed.</param>
/// <param name="Fourths">The same, to the fourth power.</param>
internal readonly record struct Moments(double Count, double Mean, double Squares = 0, double Cubes = 0, double Fourths = 0)
{
    /// <summary>About the largest that a scaled number gets in a column of rare flags or with a heavy tail.</summary>
    public const double Reach = 6;

    public static Moments Of(IEnumerable<double> values) => values.Aggregate(default(Moments), (moments, value) => moments.With(value));

    public double Deviation() => Math.Sqrt(Squares / Count);

    /// <summary>How far from the mean the numbers are that hold most of the variance, or 0 if all are the same.</summary>
    public double Tail() => Squares > 0 ? Math.Sqrt(Fourths / Squares) : 0;

    /// <summary>
    /// The standard deviation, or more where a few rows hold most of it. A flag that is set once in 10,000 rows would otherwise become
    /// 100, and its batch thousands of times steeper than the others.
    /// </summary>
    public double Scale() => double.IsFinite(Fourths) ? Math.Max(Deviation(), Tail() / Reach) : Deviation();

    // Pébay's formulas, in the order of operations that gave stored models their means and deviations.
    public static Moments operator +(Moments left, Moments right)
    {
        double count = left.Count + right.Count;
        double gap = right.Mean - left.Mean;
        double share = count > 0 ? right.Count / count : 0;
        double rest = 1 - share;
        double between = gap * gap * left.Count * share;
        return new(
            count,
            left.Mean + gap * share,
            left.Squares + right.Squares + between,
            left.Cubes + right.Cubes + between * gap * (rest - share) + 3 * gap * (rest * right.Squares - share * left.Squares),
            left.Fourths
                + right.Fourths
                + between * gap * gap * (1 - 3 * rest * share)
                + 6 * gap * gap * (rest * rest * right.Squares + share * share * left.Squares)
                + 4 * gap * (rest * right.Cubes - share * left.Cubes)
        );
    }

    /// <summary>Welford's update, carried on to the fourth power.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public Moments With(double value)
    {
        double count = Count + 1;
        double gap = value - Mean;
        double step = gap / count;
        double mean = Mean + step;
        double square = gap * (value - mean);
        return new(
            count,
            mean,
            Squares + square,
            Cubes + step * (square * (count - 2) - 3 * Squares),
            Fourths + step * (step * (square * (count * count - 3 * count + 3) + 6 * Squares) - 4 * Cubes)
        );
    }
}
