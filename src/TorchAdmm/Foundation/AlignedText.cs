namespace TorchAdmm;

internal static class AlignedText
{
    /// <summary>Rows as lines, with each column as wide as its widest cell.</summary>
    public static string Of(IReadOnlyList<string[]> rows)
    {
        int[] widths = [.. rows[0].Select((_, column) => rows.Max(row => row[column].Length))];
        return string.Join('\n', rows.Select(row => string.Join("  ", row.Zip(widths, (cell, width) => cell.PadRight(width))).TrimEnd()));
    }
}
