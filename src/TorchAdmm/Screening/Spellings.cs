using System.Globalization;
using System.Text;

namespace TorchAdmm;

/// <summary>Tells from the words alone whether two sets of names may be the same, written in two ways.</summary>
internal static class Spellings
{
    private static readonly string[][] Synonyms =
    [
        ["YES", "Y", "TRUE", "T", "POSITIVE", "POS"],
        ["NO", "N", "FALSE", "F", "NEGATIVE", "NEG"],
    ];

    /// <summary>A name without its case, its spaces and the punctuation around it, and with plain letters for full-width ones and the like.</summary>
    public static string Bare(string text) =>
        string.Concat(
                text.Normalize(NormalizationForm.FormKC).TrimEnd('.', ',', ';', '!').Trim('"', '\'').Where(c => !char.IsWhiteSpace(c))
            )
            .ToUpperInvariant();

    public static bool IsNumber(string name) => double.TryParse(name, CultureInfo.InvariantCulture, out _);

    /// <summary>Each name's counterpart among the others, or null unless every name has one of its own.</summary>
    public static Dictionary<string, string>? Pair(IReadOnlyList<string> names, IReadOnlyList<string> others)
    {
        Dictionary<string, string> pairs = [];
        foreach (string name in names)
        {
            if (
                others.Where(other => MayBeOne(Bare(name), Bare(other))).ToList() is not [var counterpart]
                || pairs.ContainsValue(counterpart)
            )
                return null;
            pairs[name] = counterpart;
        }

        return pairs;
    }

    private static bool MayBeOne(string one, string other) =>
        one == other
        || Abbreviates(one, other)
        || Abbreviates(other, one)
        || Synonyms.Any(words => words.Contains(one) && words.Contains(other));

    // Grades such as A and AA, and names such as class1 and class10, are no abbreviations.
    private static bool Abbreviates(string start, string word) =>
        start.Length > 0 && word.Length >= start.Length + 3 && word.StartsWith(start, StringComparison.Ordinal) && word.All(char.IsLetter);
}
