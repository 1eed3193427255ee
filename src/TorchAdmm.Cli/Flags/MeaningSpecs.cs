namespace TorchAdmm.Cli;

/// <summary>Reads the values of <c>--missing-code</c> and <c>--map-labels</c>.</summary>
internal static class MeaningSpecs
{
    public static CellMeanings Parse(string[] missingCodes, string[] labelMap)
    {
        Dictionary<string, string> labels = [];
        foreach (string entry in labelMap)
        {
            if (Split(entry) is not ({ Length: > 0 } old, { Length: > 0 } renamed))
                throw new ArgumentException($"--map-labels needs pairs such as B=benign, not '{entry}'.");
            if (!labels.TryAdd(old, renamed))
                throw new ArgumentException($"--map-labels names '{old}' twice. Give each label one new name.");
        }

        return new() { MissingCodes = [.. missingCodes.Select(Code)], Labels = labels };
    }

    private static MissingCode Code(string entry) =>
        Split(entry) switch
        {
            null => new(entry),
            ({ Length: > 0 } column, { Length: > 0 } value) => new(value, column),
            _ => throw new ArgumentException(
                $"--missing-code needs a value such as -999, or a column and a value such as age=-999, not '{entry}'."
            ),
        };

    // The sign in a name such as <=50K belongs to the name.
    private static (string Left, string Right)? Split(string entry)
    {
        for (int at = 0; at < entry.Length; at++)
        {
            if (entry[at] == '=' && entry[..at] is not [.., '<' or '>'])
                return (entry[..at].Trim(), entry[(at + 1)..].Trim());
        }

        return null;
    }
}
