namespace TorchAdmm.Tables;

/// <summary>Gathers what is wrong with the columns that are about to be read, so that one message can name them all.</summary>
internal sealed class ColumnFaults(Table table, MissingPolicy missing, Action<string> note)
{
    private const int Shown = 10;

    private readonly List<string> _faults = [];
    private readonly List<string> _toIgnore = [];
    private readonly SortedSet<string> _flags = [];

    /// <summary>Whether a faulty feature may be left out. A stored model needs all of its own.</summary>
    public bool MayIgnore { get; init; }

    public void Check(ColumnUse use, bool isLabel)
    {
        if (table.Findings(use.Place) is not { } column)
            return;
        string name = table.Columns[use.Place];
        if (use.IsNumber || (isLabel && use.NamedByValue))
            CheckValues(column, name, use.IsDate, isLabel);
        else if (MayIgnore && column.TooMany is { } last)
            Add(
                $"{last.Where}: more than the limit of 1,000 different values{(isLabel ? " for a label. Name another with --label" : "")}.",
                isLabel ? null : name
            );
        else if (isLabel && missing == MissingPolicy.Refuse && column.NoClass.First is { } first)
            Add($"{first.Where}: the label is missing{More(column.NoClass.Count)}.", flag: "--missing drop|mean");
    }

    public void ThrowIfAny()
    {
        if (_faults.Count == 0)
            return;
        string[] flags = [.. _toIgnore.Count > 0 ? [$"--ignore {FlagText.List(_toIgnore)}"] : Array.Empty<string>(), .. _flags];
        throw new InvalidDataException(
            string.Join(' ', _faults.Take(Shown))
                + (_faults.Count > Shown ? $" And so in {_faults.Count - Shown} more places." : "")
                + (flags.Length > 0 ? $" Correct the table, or pass {string.Join(' ', flags)}" : "")
        );
    }

    private static string More(long cells) => cells > 1 ? $", in {cells:N0} rows in all" : "";

    private void CheckValues(ColumnCounter column, string name, bool isDate, bool isLabel)
    {
        var (good, otherKind, kind) = isDate ? (column.Dates, column.Numbers, "date") : (column.Numbers, column.Dates, "number");
        long bad = column.Texts.Count + otherKind.Count;
        var example = column.Texts.First ?? otherKind.First;
        bool areCodes = MayIgnore && !isLabel && bad > 1 && 10 * bad >= good.Count;
        if (table.Doubt(column.Column, isDate) is var (doubt, remedy))
            Add(doubt, flag: remedy);

        if (missing != MissingPolicy.Refuse)
        {
            if (example is not null)
                note(
                    $"warning: Column '{name}' has {bad:N0} {(bad == 1 ? "cell that is" : "cells that are")} no {kind}, such as {example.Quoted}. "
                        + (missing == MissingPolicy.Mean && !isLabel ? "The mean takes their place." : "Their rows are dropped.")
                        + (
                            MayIgnore
                                ? $" If it holds codes, pass --ignore {FlagText.List([name])} or --categorical {FlagText.List([name])}."
                                : ""
                        )
                );
            return;
        }

        if (areCodes)
            Add($"{example!.Where}: {example.Quoted} is no {kind}{More(bad)}, so it may hold codes, for --categorical.", name);
        else if (example is not null)
            Add($"{example.Where}: {example.Quoted} is not a {kind} like the others{More(bad)}.", flag: "--missing drop|mean");
        if (!areCodes && column.Missing.First is { } gap)
            Add($"{gap.Where}: the {(isLabel ? "label" : kind)} is missing{More(column.Missing.Count)}.", flag: "--missing drop|mean");
    }

    private void Add(string fault, string? ignored = null, string? flag = null)
    {
        // The file is named once.
        _faults.Add(
            _faults.Count > 0 && fault.StartsWith(table.Name + ", l", StringComparison.Ordinal)
                ? "L" + fault[(table.Name.Length + 3)..]
                : fault
        );
        if (ignored is not null)
            _toIgnore.Add(ignored);
        if (flag is not null)
            _flags.Add(flag);
    }
}
