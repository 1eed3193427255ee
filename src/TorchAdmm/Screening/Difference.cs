namespace TorchAdmm;

/// <summary>What may have made one site's column differ from the others'. Each has its own remedy.</summary>
internal enum Cause
{
    Units,
    Origin,
    StrayValues,
    MissingCode,
    OtherNames,
    SwappedClasses,
}

/// <summary>A way in which one site's column is unlike the others'.</summary>
/// <param name="Site">The site that stands apart.</param>
/// <param name="Column">The column.</param>
/// <param name="Cause">What it looks like.</param>
/// <param name="CannotBeMeant">If not, it is only odd.</param>
/// <param name="Text">A sentence that names the site and the column, with its figure and the others'.</param>
internal sealed record Difference(SiteProfile Site, string Column, Cause Cause, bool CannotBeMeant, string Text)
{
    /// <summary>The value that seems to stand for "missing".</summary>
    public double Code { get; init; }

    /// <summary>What the others seem to call each of this site's classes. Empty if that cannot be told.</summary>
    public IReadOnlyDictionary<string, string> Renaming { get; init; } = new Dictionary<string, string>();

    public bool IsOfLabel => Column == Site.Label;

    /// <summary>A number in three digits, with an exponent only where it would be long without.</summary>
    public static string Figure(double value) =>
        Math.Abs(value) is >= 1000 and < 1e12 ? FormattableString.Invariant($"{value:N0}") : FormattableString.Invariant($"{value:G3}");

    /// <summary>As in "'a', 'b' and 'c'".</summary>
    public static string Quoted(IEnumerable<string> names)
    {
        const int Shown = 6;
        string[] quoted = [.. names.Select(name => $"'{name}'")];
        string[] parts = quoted.Length > Shown ? [.. quoted[..(Shown - 1)], $"{quoted.Length - Shown + 1} more"] : quoted;
        return parts.Length == 1 ? parts[0] : $"{string.Join(", ", parts[..^1])} and {parts[^1]}";
    }
}
