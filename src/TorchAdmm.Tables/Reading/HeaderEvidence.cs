namespace TorchAdmm.Tables;

/// <summary>Whether a table's first record is a row like the others, and not their names.</summary>
internal static class HeaderEvidence
{
    public static bool IsMostlyNumbers(string[] first) =>
        2 * NumbersIn(first).Length >= first.Count(cell => cell.Length > 0) && !CountsUp(first, atLeast: 3);

    /// <summary>Above numbers and dates it has the same, and either those are several or its words come again below.</summary>
    public static bool IsLikeTheRest(string[] first, IReadOnlyList<string[]> rest)
    {
        static bool IsValue(string cell) =>
            NumberText.IsNumber(cell) || Enum.GetValues<DateOrder>().Any(order => !double.IsNaN(DateText.Parse(cell, order)));
        var columns = first
            .Select(
                (name, place) =>
                    (
                        Name: name,
                        Cells: rest.Select(row => row.ElementAtOrDefault(place) ?? "").Where(cell => !NumberText.IsMissing(cell)).ToList()
                    )
            )
            .Where(column => column.Cells.Count > 0 && !NumberText.IsMissing(column.Name))
            .ToLookup(column => 2 * column.Cells.Count(IsValue) > column.Cells.Count);
        int values = columns[true].Count();
        int recurring = columns[false].Count(column => column.Cells.Contains(column.Name));
        return columns[true].All(column => IsValue(column.Name))
            && (
                (recurring > 0 && 2 * recurring >= columns[false].Count())
                || (values >= 2 && !CountsUp(first, atLeast: 2) && columns[true].Any(column => NumberText.IsNumber(column.Name)))
            );
    }

    private static double[] NumbersIn(string[] cells) => [.. cells.Where(NumberText.IsNumber).Select(cell => NumberText.Parse(cell, '.'))];

    // Names such as 0, 1, 2 or 2019, 2020 count up, and measurements do not.
    private static bool CountsUp(string[] cells, int atLeast)
    {
        double[] numbers = NumbersIn(cells);
        return numbers.Length >= atLeast && numbers.Zip(numbers[1..]).All(pair => pair.Second == pair.First + 1);
    }
}
