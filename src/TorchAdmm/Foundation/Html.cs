using System.Globalization;
using System.Net;

namespace TorchAdmm;

/// <summary>Markup in which every value is escaped.</summary>
internal static class Html
{
    private const int MaxRows = 50;

    public static string Escape(object? value) => WebUtility.HtmlEncode(Convert.ToString(value, CultureInfo.InvariantCulture)) ?? "";

    public static string Table(string? caption, IEnumerable<string> header, IEnumerable<IEnumerable<object>> rows)
    {
        static string Row(string tag, IEnumerable<object> cells) =>
            "<tr>" + string.Concat(cells.Select(cell => $"<{tag} style=\"text-align:left\">{Escape(cell)}</{tag}>")) + "</tr>";
        return "<table>"
            + (caption is null ? "" : $"<caption>{Escape(caption)}</caption>")
            + (header.Any() ? Row("th", header) : "")
            + string.Concat(rows.Take(MaxRows + 1).Select((cells, index) => Row("td", index < MaxRows ? cells : ["…"])))
            + "</table>";
    }
}
