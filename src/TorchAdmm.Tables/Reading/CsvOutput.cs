using System.Buffers;

namespace TorchAdmm.Tables;

/// <summary>Writes CSV in which no cell can run as a spreadsheet formula.</summary>
internal static class CsvOutput
{
    private static readonly SearchValues<char> NumberCharacters = SearchValues.Create("0123456789.+-eE");
    private static readonly SearchValues<char> NeedQuotes = SearchValues.Create(",;\t\"\r\n");

    public static void WriteRow(this TextWriter writer, params IEnumerable<string> cells) =>
        writer.Write(string.Join(',', cells.Select(Escape)) + "\n");

    public static string Number(double? value) => value is { } known ? NumberText.Format(known) : "";

    private static string Escape(string cell)
    {
        bool isPlainNumber = !double.IsNaN(NumberText.Parse(cell, '.')) && !cell.AsSpan().ContainsAnyExcept(NumberCharacters);
        bool looksLikeFormula =
            cell is ['\t' or '\r' or '\n', ..] || cell.TrimStart() is ['=' or '+' or '-' or '@' or '＝' or '＋' or '－' or '＠', ..];
        if (looksLikeFormula && !isPlainNumber)
            cell = "'" + cell;

        // Semicolons and tabs too, since a spreadsheet that splits on them would start a new cell there.
        return cell.AsSpan().ContainsAny(NeedQuotes) ? $"\"{cell.Replace("\"", "\"\"", StringComparison.Ordinal)}\"" : cell;
    }
}
