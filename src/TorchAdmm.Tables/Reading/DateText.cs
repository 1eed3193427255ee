using System.Globalization;
using System.Text.RegularExpressions;

namespace TorchAdmm.Tables;

/// <summary>Which comes first in a date such as 01/02/2024.</summary>
internal enum DateOrder
{
    DayFirst,
    MonthFirst,
}

/// <summary>Dates, with or without a time, as days since 1970. A time without a zone is taken as it stands.</summary>
internal static partial class DateText
{
    private const int MaxLength = 40;

    private static readonly string[] Months = CultureInfo.InvariantCulture.DateTimeFormat.MonthNames[..12];

    /// <summary>NaN if the cell is no date in this order. One with its year first, or with its month's name, is the same in both.</summary>
    public static double Parse(ReadOnlySpan<char> cell, DateOrder order)
    {
        // These checks allocate nothing, and turn away most cells.
        if (cell.Length is < 6 or > MaxLength || !cell.ContainsAnyInRange('0', '9') || !Shape().IsMatch(cell))
            return double.NaN;

        var match = Shape().Match(cell.ToString());
        int Number(string group) =>
            match.Groups[group].Success ? int.Parse(match.Groups[group].ValueSpan, CultureInfo.InvariantCulture) : 0;
        var (day, month) =
            match.Groups["name"].Success ? (Number("day"), MonthNamed(match.Groups["name"].Value))
            : match.Groups["month"].Success ? (Math.Max(Number("day"), match.Groups["day"].Success ? 0 : 1), Number("month"))
            : order == DateOrder.DayFirst ? (Number("first"), Number("second"))
            : (Number("second"), Number("first"));
        int year = match.Groups["year"].Length == 2 ? Number("year") + (Number("year") < 69 ? 2000 : 1900) : Number("year");
        int hour = match.Groups["half"].Success
            ? Number("hour") % 12 + (match.Groups["half"].ValueSpan[0] is 'p' or 'P' ? 12 : 0)
            : Number("hour");
        if (year is < 1000 or > 2999 || month is < 1 or > 12 || day < 1 || day > DateTime.DaysInMonth(year, month) || hour > 23)
            return double.NaN;

        double seconds = match.Groups["seconds"].Success
            ? double.Parse(match.Groups["seconds"].ValueSpan, CultureInfo.InvariantCulture)
            : 0;
        double offset = (match.Groups["sign"].Value == "-" ? -1 : 1) * (60 * Number("zoneHour") + Number("zoneMinute"));
        return (new DateTime(year, month, day, hour, Number("minute"), 0) - DateTime.UnixEpoch).TotalDays
            + (seconds - 60 * offset) / 86_400;
    }

    private static int MonthNamed(string name) =>
        1 + Array.FindIndex(Months, month => month.StartsWith(name, StringComparison.OrdinalIgnoreCase));

    // With dots, a year of two digits would make a date of version 1.2.10.
    [GeneratedRegex(
        """
            ^( (?<year>[0-9]{4}) (?<mark>[-/.]) (?<month>[0-9]{1,2}) \k<mark> (?<day>[0-9]{1,2})
             | (?<year>(19|20)[0-9]{2}) - (?<month>[0-9]{2})
             | (?<first>[0-9]{1,2}) (?<mark>[-/]) (?<second>[0-9]{1,2}) \k<mark> (?<year>[0-9]{4}|[0-9]{2})
             | (?<first>[0-9]{1,2}) \. (?<second>[0-9]{1,2}) \. (?<year>[0-9]{4})
             | (?<day>[0-9]{1,2}) [-\ ] (?<name>[A-Za-z]{3,9}) [-\ ] (?<year>[0-9]{4}|[0-9]{2})
             | (?<name>[A-Za-z]{3,9}) \.? \  (?<day>[0-9]{1,2}) ,? \  (?<year>[0-9]{4})
            )
            ( [T\ ] (?<hour>[0-9]{1,2}) : (?<minute>[0-5][0-9]) (: (?<seconds>[0-5][0-9](\.[0-9]+)?))? (\ ? (?<half>[AaPp][Mm]))?
              (\ ? (Z | UTC | (?<sign>[-+]) (?<zoneHour>[0-9]{2}) :? (?<zoneMinute>[0-9]{2})?))?
            )?$
            """,
        RegexOptions.IgnorePatternWhitespace | RegexOptions.ExplicitCapture
    )]
    private static partial Regex Shape();
}
