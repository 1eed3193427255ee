using System.Text.Json.Serialization;

namespace TorchAdmm.Tables;

/// <summary>Named columns whose rows can be read any number of times, so that nothing but the result has to be kept in memory.</summary>
internal abstract class Table : IDisposable
{
    /// <summary>What errors call it.</summary>
    public abstract string Name { get; }

    public abstract IReadOnlyList<string> Columns { get; }

    /// <summary>Set if the features are the pixels of one image.</summary>
    public virtual ImageShape? Image => null;

    /// <inheritdoc cref="TableFormat.AsInVersion1"/>
    public virtual bool IsAsInVersion1 => false;

    /// <summary>For each column, what is changed in its cells as they are read.</summary>
    public Recoding?[] Recodings => field ??= new Recoding?[Columns.Count];

    private ILookup<string, int> PlacesByLooseName =>
        field ??= Columns.Index().ToLookup(column => Loose(column.Item), column => column.Index);

    public static string Loose(string name) =>
        string.Concat(name.Trim().Normalize().Select(c => char.IsWhiteSpace(c) ? '_' : char.ToUpperInvariant(c)));

    /// <summary>Counts the rows and what the given columns hold. It must precede the reading of their numbers.</summary>
    public abstract TableSurvey Survey(IReadOnlyList<int> columns);

    /// <summary>What the survey saw in a column's cells, which unlike its counts never leaves the site. Null if nothing can be wrong there.</summary>
    public virtual ColumnCounter? Findings(int column) => null;

    /// <summary>Why a surveyed column's numbers or dates cannot be read for sure, and the flag that would settle it.</summary>
    public virtual (string Problem, string Flag)? Doubt(int column, bool asDates) => null;

    /// <summary>The order in which a surveyed column's dates are read, if its cells or the user have shown one.</summary>
    public virtual DateOrder? OrderOf(int column) => null;

    /// <summary>Gives the order for a column whose own dates do not show it.</summary>
    public virtual void Assume(int column, DateOrder? order) { }

    public abstract IRowCursor Open();

    /// <summary>Finds a column by its exact name, or failing that regardless of case and of spaces for underscores.</summary>
    public int Find(string name, string purpose)
    {
        const int Shown = 12;
        return TryFind(name)
            ?? throw new InvalidDataException(
                $"{Name} has no column '{name}' {purpose}. Its columns are {string.Join(", ", Columns.Take(Shown))}{(Columns.Count > Shown ? ", …" : "")}."
            );
    }

    public int? TryFind(string name)
    {
        int[] alike = [.. PlacesByLooseName[Loose(name)]];
        return (alike.Length == 1 ? alike : Array.FindAll(alike, place => Columns[place] == name)) is [int only] ? only : null;
    }

    public virtual void Dispose() { }
}

internal interface IRowCursor : IDisposable
{
    bool Next();

    /// <summary>NaN if the cell is missing or malformed.</summary>
    double Number(int column);

    /// <summary>As <see cref="Number"/>, for several columns at once.</summary>
    void Numbers(ReadOnlySpan<int> columns, Span<double> numbers)
    {
        for (int i = 0; i < columns.Length; i++)
            numbers[i] = Number(columns[i]);
    }

    /// <summary>In days since 1970, or NaN.</summary>
    double Date(int column);

    string Text(int column);

    /// <summary>The file, line and column, for an error.</summary>
    string Where(int column);
}

internal sealed record ImageShape(int Height, int Width);

/// <summary>How many of a column's cells are of each kind. The rest are missing.</summary>
internal sealed record ColumnSurvey(string Name, long Numbers, long Texts, bool HasFractions, long Dates = 0, bool HasQuantities = false)
{
    /// <summary>Whether a site keeps the column at home, so that none can use it.</summary>
    [JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingDefault)]
    public bool IsWithheld { get; init; }

    /// <summary>A few malformed cells must not turn numbers into categories, nor one category named 7 do the reverse.</summary>
    [JsonIgnore]
    public bool IsNumeric => 3 * Numbers >= Texts + Dates;

    [JsonIgnore]
    public bool IsDate => Dates > Numbers + Texts;

    [JsonIgnore]
    public bool IsEmpty => Numbers + Texts + Dates == 0;

    public ColumnSurvey With(ColumnSurvey other) =>
        new(
            Name,
            Numbers + other.Numbers,
            Texts + other.Texts,
            HasFractions || other.HasFractions,
            Dates + other.Dates,
            HasQuantities || other.HasQuantities
        )
        {
            IsWithheld = IsWithheld || other.IsWithheld,
        };
}

internal sealed record TableSurvey(int Rows, IReadOnlyList<ColumnSurvey> Columns);
