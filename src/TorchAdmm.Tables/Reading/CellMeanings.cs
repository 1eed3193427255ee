namespace TorchAdmm.Tables;

/// <summary>A value that stands for "missing".</summary>
/// <param name="Value">A text, or a number, which then matches however it is written.</param>
/// <param name="Column">Where it does, or null for every column.</param>
internal sealed record MissingCode(string Value, string? Column = null);

/// <summary>What a user says that some cells of a table stand for.</summary>
internal sealed record CellMeanings
{
    public IReadOnlyList<MissingCode> MissingCodes { get; init; } = [];

    /// <summary>For labels in the table, the names that they get. All are changed at once, so two can trade places.</summary>
    public IReadOnlyDictionary<string, string> Labels { get; init; } = new Dictionary<string, string>();

    /// <summary>Has the table read its cells so from now on. It must precede the survey.</summary>
    /// <param name="table">The table.</param>
    /// <param name="places">The columns that will be read.</param>
    /// <param name="label">The label's place, if it is among them.</param>
    public void ApplyTo(Table table, IEnumerable<int> places, int? label)
    {
        var codesOf = MissingCodes.ToLookup(code => code.Column is null ? (int?)null : table.Find(code.Column, "for its missing code"));
        foreach (int place in places)
        {
            var blanks = codesOf[null].Concat(codesOf[place]).Select(code => KeyValuePair.Create(code.Value, ""));
            KeyValuePair<string, string>[] changes =
            [
                .. blanks,
                .. place == label ? Labels : Enumerable.Empty<KeyValuePair<string, string>>(),
            ];
            if (changes.Length > 0)
                table.Recodings[place] = new(changes);
        }
    }

    /// <summary>Warns of a label to be changed that the table does not have, which is likely a slip. The table must have been read.</summary>
    public void NoteUnusedLabels(Table table, int label, Action<string> note)
    {
        if (table is TextTable && table.Recodings[label]?.Unused.Where(Labels.ContainsKey).ToList() is [_, ..] unused)
            note($"warning: No row of {table.Name} has the label {Difference.Quoted(unused)} that --map-labels names.");
    }
}

/// <summary>Puts other texts in the place of some of a column's cells.</summary>
internal sealed class Recoding(IReadOnlyList<KeyValuePair<string, string>> changes)
{
    /// <summary>The value of each text that is replaced, or NaN.</summary>
    private readonly double[] _numbers = [.. changes.Select(change => NumberText.Parse(change.Key, '.'))];
    private readonly bool[] _wasUsed = new bool[changes.Count];

    /// <summary>The texts that no cell has had so far.</summary>
    public IEnumerable<string> Unused => changes.Where((_, index) => !_wasUsed[index]).Select(change => change.Key);

    public ReadOnlySpan<char> Apply(ReadOnlySpan<char> cell)
    {
        // The column's decimal mark is not known yet, and the cells that are replaced must have no say in it.
        double withPoint = NumberText.Parse(cell, '.');
        double number = double.IsNaN(withPoint) ? NumberText.Parse(cell, ',') : withPoint;
        for (int index = 0; index < changes.Count; index++)
        {
            if (number != _numbers[index] && !cell.SequenceEqual(changes[index].Key))
                continue;
            _wasUsed[index] = true;
            return changes[index].Value;
        }

        return cell;
    }
}
