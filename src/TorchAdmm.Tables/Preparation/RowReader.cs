using System.Runtime.CompilerServices;

namespace TorchAdmm.Tables;

/// <summary>A column of a table, and whether it is read as numbers or as categories.</summary>
/// <param name="Place">Its place in the table.</param>
/// <param name="IsNumber">If false, its cells are categories.</param>
/// <param name="NamedByValue">If true, its categories are numbers, so that 1, 1.0 and 1,0 are one.</param>
/// <param name="IsDate">If true, its numbers are written as dates.</param>
internal readonly record struct ColumnUse(int Place, bool IsNumber, bool NamedByValue = false, bool IsDate = false);

/// <summary>Reads the wanted cells of each row and applies the policy on missing ones. A row without its label is never kept.</summary>
internal sealed class RowReader(Table table, IReadOnlyList<ColumnUse> features, ColumnUse? label, MissingPolicy missing) : IDisposable
{
    private readonly ColumnUse[] _columns = label is { } last ? [.. features, last] : [.. features];

    /// <summary>The places of the plain numbers with which the features begin. In most large tables that is all of them.</summary>
    private readonly int[] _leading = [.. features.TakeWhile(use => use is { IsNumber: true, IsDate: false }).Select(use => use.Place)];
    private readonly Dictionary<double, string> _names = [];

    public IRowCursor Cursor { get; } = table.Open();

    /// <summary>The row's numbers, features first and then the label. NaN asks for the mean.</summary>
    public double[] Numbers { get; } = new double[features.Count + 1];

    public string[] Categories { get; } = new string[features.Count + 1];

    public int Dropped { get; private set; }

    public string Where(int column) => Cursor.Where(_columns[column].Place);

    public bool Next()
    {
        for (; Cursor.Next(); Dropped++)
        {
            if (TryRead())
                return true;
        }

        return false;
    }

    public void Dispose() => Cursor.Dispose();

    [MethodImpl(Kernel.Hot)]
    private bool TryRead()
    {
        Cursor.Numbers(_leading, Numbers);
        for (int i = VectorMath.IsFinite<double>(Numbers.AsSpan(0, _leading.Length)) ? _leading.Length : 0; i < _columns.Length; i++)
        {
            var (place, isNumber, namedByValue, isDate) = _columns[i];
            bool isLabel = i == Numbers.Length - 1;
            if (isNumber || namedByValue)
                Numbers[i] = isDate ? Cursor.Date(place) : Cursor.Number(place);
            if (!isNumber)
                Categories[i] = namedByValue && !double.IsNaN(Numbers[i]) ? NameOf(Numbers[i]) : Cursor.Text(place);

            bool isBad = isNumber || (isLabel && namedByValue) ? double.IsNaN(Numbers[i]) : isLabel && NumberText.IsNoClass(Categories[i]);
            if (isBad && missing == MissingPolicy.Refuse)
                throw Refusal(place, isLabel);
            if (isBad && (isLabel || missing == MissingPolicy.Drop))
                return false;
        }

        return true;
    }

    private string NameOf(double category)
    {
        if (_names.TryGetValue(category, out string? known))
            return known;
        string name = NumberText.Format(category);
        if (_names.Count < TableLimits.Categories)
            _names[category] = name;
        return name;
    }

    private InvalidDataException Refusal(int place, bool isLabel)
    {
        string cell = Cursor.Text(place);
        string shown = cell.Length > 40 ? cell[..40] + "…" : cell;
        return new(
            NumberText.IsMissing(cell)
                ? $"{Cursor.Where(place)}: the {(isLabel ? "label" : "number")} is missing. Fill it in, or pass --missing drop|mean."
                : $"{Cursor.Where(place)}: '{shown}' cannot be read like the others. Correct it, or pass --missing drop|mean; for categories, --categorical."
        );
    }
}
