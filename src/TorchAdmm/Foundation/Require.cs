using System.Runtime.CompilerServices;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>Range checks whose errors name the setting, its range and the value given. Null passes: it means "automatic".</summary>
internal static class Require
{
    public static void Positive(double? value, [CallerArgumentExpression(nameof(value))] string name = "") =>
        That(value is null or (> 0 and < double.PositiveInfinity), name, "above 0", value);

    public static void AtLeast(double? value, double least, [CallerArgumentExpression(nameof(value))] string name = "") =>
        That(value is null || (value >= least && double.IsFinite(value.Value)), name, Invariant($"at least {least}"), value);

    public static void Between(double? value, double least, double most, [CallerArgumentExpression(nameof(value))] string name = "") =>
        That(value is null || (value >= least && value <= most), name, Invariant($"in [{least}, {most}]"), value);

    public static void AboveZeroUpToOne(double? value, [CallerArgumentExpression(nameof(value))] string name = "") =>
        That(value is null or (> 0 and <= 1), name, "in (0, 1]", value);

    public static void FromZeroBelowOne(double? value, [CallerArgumentExpression(nameof(value))] string name = "") =>
        That(value is null or (>= 0 and < 1), name, "in [0, 1)", value);

    public static void Defined<T>(T value, [CallerArgumentExpression(nameof(value))] string name = "")
        where T : struct, Enum => That(Enum.IsDefined(value), name, "one of " + string.Join(", ", Enum.GetNames<T>()), value);

    public static void That(bool holds, string name, string range, object? value)
    {
        if (!holds)
            throw new ArgumentOutOfRangeException(name, Invariant($"{name} must be {range}, but is {value}."));
    }
}
