using System.CommandLine;
using System.Globalization;

namespace TorchAdmm.Cli;

/// <summary>A choice between two words. System.CommandLine would take a flag of type bool for a switch.</summary>
internal enum Answer
{
    No,
    Yes,
}

/// <summary>The plain values of flags, read alike in every culture.</summary>
internal static class Values
{
    public static bool? Says(this ParseResult given, Option<Answer?> flag) =>
        given.GetValue(flag) is { } answer ? answer == Answer.Yes : null;

    public static int Whole(string text, string flag) =>
        int.TryParse(text, CultureInfo.InvariantCulture, out int value)
            ? value
            : throw new ArgumentException($"{flag} needs a whole number up to 2147483647, not '{text}'.");

    public static double Number(string text, string flag) =>
        double.TryParse(text, NumberStyles.Float, CultureInfo.InvariantCulture, out double value) && double.IsFinite(value)
            ? value
            : throw new ArgumentException($"{flag} needs a number such as 0.5, not '{text}'.");

    public static T Choose<T>(string text, string flag, params (string Word, T Value)[] choices) =>
        Array.FindIndex(choices, choice => choice.Word == text) is var found and >= 0
            ? choices[found].Value
            : throw Unknown(text, flag, string.Join(", ", choices.Select(choice => choice.Word)));

    public static ArgumentException Unknown(string text, string flag, string forms) =>
        new($"{flag} must be one of {forms}, but is '{text}'.");
}
