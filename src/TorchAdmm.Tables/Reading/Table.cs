namespace TorchAdmm.Tables;

/// <summary>Named columns whose rows can be read any number of times, so that nothing but the result has to be kept in memory.</summary>
internal abstract class Table : IDisposable
{
    /// <summary>What errors call it.</summary>
    public abstract string Name { get; }

    public abstract IReadOnlyList<string> Columns { get; }

    /// <summary>Set if the features are the pixels of one image.</summary>
    public virtual ImageShape? Image => null;

    private ILookup<string, int> PlacesByLooseName =>
        field ??= Columns.Index().ToLookup(column => Loose(column.Item), column => column.Index);

    public static string Loose(string name) => name.Trim().Normalize().Replace(' ', '_').ToUpperInvariant();

    /// <summary>Counts the rows and what the given columns hold. It must precede the reading of their numbers.</summary>
    /// <param name="columns">The columns that will be read.</param>
    /// <param name="limitCategories">Whether to refuse at once a column of text with too many different values.</param>
    public abstract TableSurvey Survey(IReadOnlyList<int> columns, bool limitCategories);

    public abstract IRowCursor Open();

    /// <summary>Finds a column by its exact name, or failing that regardless of case and of spaces for underscores.</summary>
    public int Find(string name, string purpose)
    {
        const int Shown = 12;
        int[] alike = [.. PlacesByLooseName[Loose(name)]];
        return (alike.Length == 1 ? alike : Array.FindAll(alike, place => Columns[place] == name)) is [int only]
            ? only
            : throw new InvalidDataException(
                $"{Name} has no column '{name}' {purpose}. Its columns are {string.Join(", ", Columns.Take(Shown))}{(Columns.Count > Shown ? ", …" : "")}."
            );
    }

    public virtual void Dispose() { }
}

internal interface IRowCursor : IDisposable
{
    bool Next();

    /// <summary>NaN if the cell is missing or malformed.</summary>
    double Number(int column);

    string Text(int column);

    /// <summary>The file, line and column, for an error.</summary>
    string Where(int column);
}

internal sealed record ImageShape(int Height, int Width);

/// <summary>How many of a column's cells are of each kind. The rest are missing.</summary>
internal sealed record ColumnSurvey(string Name, long Numbers, long Texts, bool HasFractions)
{
    /// <summary>A few malformed cells must not turn numbers into categories, nor one category named 7 do the reverse.</summary>
    public bool IsNumeric => 3 * Numbers >= Texts;
}

internal sealed record TableSurvey(int Rows, IReadOnlyList<ColumnSurvey> Columns);
