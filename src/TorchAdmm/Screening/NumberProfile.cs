using System.Globalization;
using System.Text.Json.Serialization;

namespace TorchAdmm;

/// <summary>How large the numbers of one column are at one site, leaving out any <see cref="Code"/>.</summary>
/// <param name="Name">The column.</param>
/// <param name="Count">How many numbers there are.</param>
/// <param name="Mean">Their mean.</param>
/// <param name="Deviation">Their standard deviation.</param>
/// <param name="Tail">How far from the mean the numbers are that hold most of the variance. For a bell curve it is 1.7 deviations.</param>
/// <param name="Typical">The median magnitude of those that are not zero, or 0 if they are too few.</param>
/// <param name="Large">The magnitude that nine in ten of those are under.</param>
/// <param name="Code">A value that may stand for "missing".</param>
internal sealed record NumberProfile(
    string Name,
    int Count,
    double Mean,
    double Deviation,
    double Tail,
    double Typical,
    double Large,
    SuspectedCode? Code
)
{
    /// <summary>Whether the variance rests on enough rows for the deviation to be known. That of a rare flag is not.</summary>
    [JsonIgnore]
    public bool HasSpread => Tail > 0 && Count * Math.Pow(Deviation / Tail, 2) >= SiteProfile.FewestRows / 2.0;

    /// <param name="name">The column.</param>
    /// <param name="values">NaN stands for a missing one.</param>
    public static NumberProfile Of(string name, IEnumerable<double> values)
    {
        // The fourth power of a larger one is no number, and such a column is refused when it is scaled.
        double[] sorted = [.. values.Where(value => Math.Abs(value) < 1e70).Order()];
        var code = SuspectedCode.Among(sorted);
        double[] rest = Array.FindAll(sorted, value => value != code?.Value);
        var moments = Moments.Of(rest);
        double[] sizes = [.. rest.Where(value => value != 0).Select(Math.Abs).Order()];
        double SizeAbove(double share) =>
            sizes.Length < SiteProfile.FewestRows ? 0 : Rounded(sizes[(int)(share * sizes.Length)], digits: 2);

        double deviation = rest.Length > 0 ? Rounded(moments.Deviation(), digits: 3) : 0;
        return new(name, rest.Length, moments.Mean, deviation, Rounded(moments.Tail(), digits: 3), SizeAbove(0.5), SizeAbove(0.9), code);
    }

    // A median is some row's own value, which two digits do not give away.
    private static double Rounded(double value, int digits) =>
        double.Parse(value.ToString($"G{digits}", CultureInfo.InvariantCulture), CultureInfo.InvariantCulture);
}
