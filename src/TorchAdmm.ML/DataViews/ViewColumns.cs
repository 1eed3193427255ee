using System.Globalization;
using System.Reflection;
using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>The columns that training reads from a view.</summary>
internal sealed record ViewColumns(string LabelName, string FeatureName, string? WeightName, string? SiteName = null)
{
    /// <exception cref="ArgumentException">One is missing or of the wrong type.</exception>
    public void RequireIn(IDataView data, LearningTask? task)
    {
        if (new ColumnRules(ColumnKind.AllOf(data.Schema)).Fault(this, task) is { } fault)
            throw new ArgumentException(fault);
    }

    /// <summary>Reads a label as a class number or a value, and a missing one as NaN.</summary>
    public static Func<double> Label(DataViewRowCursor cursor, DataViewSchema.Column column) =>
        column.Type switch
        {
            BooleanDataViewType => Getter(cursor, column, (bool label) => label ? 1.0 : 0.0),
            KeyDataViewType => (Func<double>)CallFor(column.Type, nameof(AsClass), cursor, column),
            _ => Getter(cursor, column, (float label) => (double)label),
        };

    /// <summary>Reads a scalar of any type as text.</summary>
    public static Func<string> Site(DataViewRowCursor cursor, DataViewSchema.Column column) =>
        (Func<string>)CallFor(column.Type, nameof(AsText), cursor, column);

    /// <summary>The values that a key column stands for, in order, or nothing if it does not say.</summary>
    public static string KeyNames(DataViewSchema.Column column) =>
        column.Annotations.Schema.GetColumnOrNull("KeyValues")?.Type is VectorDataViewType values
            ? (string)CallFor(values.ItemType, nameof(JoinKeys), column)
            : "";

    /// <summary>What a label's classes are called, by their numbers, or null if it is a value.</summary>
    public static string[]? ClassNames(DataViewSchema.Column label)
    {
        if (label.Type is not KeyDataViewType key)
            return label.Type is BooleanDataViewType ? [bool.FalseString, bool.TrueString] : null;
        string[] names = KeyNames(label).Split('\n');
        return (ulong)names.Length == key.Count ? names : [.. Enumerable.Range(1, checked((int)key.Count)).Select(number => $"{number}")];
    }

    /// <summary>A name for each slot of a vector. One that has none of its own gets its place, as in Features[3].</summary>
    public static string[] SlotNames(DataViewSchema.Column column)
    {
        VBuffer<ReadOnlyMemory<char>> given = default;
        if (column.HasSlotNames())
            column.GetSlotNames(ref given);
        HashSet<string> taken = [""];
        string NameOf(int slot)
        {
            string name = slot < given.Length ? given.GetItemOrDefault(slot).ToString() : "";
            return taken.Add(name) ? name : $"{column.Name}[{slot}]";
        }

        return [.. Enumerable.Range(0, ((VectorDataViewType)column.Type).Size).Select(NameOf)];
    }

    public static Func<TResult> Getter<TValue, TResult>(
        DataViewRowCursor cursor,
        DataViewSchema.Column column,
        Func<TValue, TResult> convert
    )
    {
        var get = cursor.GetGetter<TValue>(column);
        TValue value = default!;
        return () =>
        {
            get(ref value);
            return convert(value);
        };
    }

    private static object CallFor(DataViewType type, string genericMethod, params object[] arguments) =>
        typeof(ViewColumns)
            .GetMethod(genericMethod, BindingFlags.NonPublic | BindingFlags.Static)!
            .MakeGenericMethod(type.RawType)
            .Invoke(null, arguments)!;

    private static string JoinKeys<TValue>(DataViewSchema.Column column)
    {
        VBuffer<TValue> keys = default;
        column.GetKeyValues(ref keys);
        return string.Join('\n', keys.DenseValues());
    }

    private static Func<double> AsClass<TKey>(DataViewRowCursor cursor, DataViewSchema.Column column)
        where TKey : System.Numerics.INumber<TKey> =>
        Getter(cursor, column, (TKey key) => TKey.IsZero(key) ? double.NaN : double.CreateChecked(key) - 1);

    private static Func<string> AsText<TValue>(DataViewRowCursor cursor, DataViewSchema.Column column) =>
        Getter(cursor, column, (TValue site) => Convert.ToString(site, CultureInfo.InvariantCulture) ?? "");
}
