using Microsoft.ML;
using Microsoft.ML.Data;
using Form = Microsoft.ML.SchemaShape.Column.VectorKind;

namespace TorchAdmm.ML;

/// <summary>What is known of a column both in a view and in a pipeline that has not been fitted.</summary>
internal sealed record ColumnKind(string Name, Form Form, Type Item, bool IsKey)
{
    public bool IsText => Item == typeof(ReadOnlyMemory<char>);

    public bool IsSingle => Item == typeof(float);

    public static IEnumerable<ColumnKind> AllOf(SchemaShape shape) =>
        shape.Select(column => new ColumnKind(column.Name, column.Kind, column.ItemType.RawType, column.IsKey));

    public static IEnumerable<ColumnKind> AllOf(DataViewSchema schema) =>
        from column in schema
        where !column.IsHidden
        let vector = column.Type as VectorDataViewType
        let item = vector?.ItemType ?? column.Type
        let form = vector is null ? Form.Scalar
        : vector.IsKnownSize ? Form.Vector
        : Form.VariableVector
        select new ColumnKind(column.Name, form, item.RawType, item is KeyDataViewType);

    public override string ToString()
    {
        string item =
            IsKey ? "a key"
            : IsText ? "text"
            : Item.Name;
        return Form == Form.Scalar ? item : $"a vector of {item.Replace("a key", "keys", StringComparison.Ordinal)}";
    }
}

/// <summary>Finds what is wrong with the columns that training would read, and names the step that mends it.</summary>
/// <param name="columns">All that the data has.</param>
internal sealed class ColumnRules(IEnumerable<ColumnKind> columns)
{
    private const int ColumnsListed = 20;

    private readonly List<ColumnKind> _columns = [.. columns];

    /// <summary>The first fault, or null.</summary>
    /// <param name="names">The columns to read.</param>
    /// <param name="task">Null if any kind of label will do.</param>
    public string? Fault(ViewColumns names, LearningTask? task) =>
        Check(names.FeatureName, $"Make it with Concatenate(\"{names.FeatureName}\", …), or give featureColumnName.", OfFeatures)
        ?? FaultOfLabel(names.LabelName, task)
        ?? Check(names.WeightName, "Correct exampleWeightColumnName.", OfWeights)
        ?? Check(names.SiteName, "Correct the name of the site column.", OfSites);

    public string? FaultOfLabel(string name, LearningTask? task) =>
        Check(name, "Give the label's name as labelColumnName.", label => OfLabel(label, task));

    private static string? OfFeatures(ColumnKind features)
    {
        string name = $"\"{features.Name}\"";
        string? remedy = features switch
        {
            { IsText: true } => $"Use FeaturizeText({name}), or for categories OneHotEncoding({name}).",
            { Form: Form.VariableVector, IsKey: true } => $"Use ProduceNgrams({name}).",
            { IsKey: true } => $"Use MapKeyToVector({name}).",
            { Form: Form.VariableVector } => "Their length is not declared. Put [VectorType(n)] on the array, where n is its length.",
            { IsSingle: false } => $"Use ConvertType({name}).",
            { Form: Form.Scalar } => $"Use Concatenate({name}, {name}), with any other columns.",
            _ => null,
        };
        return remedy is null
            ? null
            : $"The features '{features.Name}' are {features}, and must be a vector of Single of known size. {remedy}";
    }

    private static string? OfLabel(ColumnKind label, LearningTask? task)
    {
        string name = $"\"{label.Name}\"";
        bool isBoolean = label.Item == typeof(bool);
        (string Wanted, string Remedy)? fault = (task, label) switch
        {
            (_, { Form: not Form.Scalar }) => ("one value a row", "Give another column as labelColumnName."),
            (null, _) when isBoolean || label.IsKey || label.IsSingle => null,
            (null, _) => ("Boolean, a key or Single", $"Use MapValueToKey({name}) for classes, or ConvertType({name}) for numbers."),
            (LearningTask.Multiclass, _) => label.IsKey ? null : ("a key", $"Use MapValueToKey({name})."),
            (_, { IsKey: true }) => (
                task == LearningTask.Binary ? "Boolean" : "Single",
                "Leave out MapValueToKey, or use the multiclass trainer."
            ),
            (LearningTask.Binary, { IsText: true }) => ("Boolean", $"Use MapValue({name}, …) with true or false for each text."),
            (LearningTask.Binary, _) => isBoolean
                ? null
                : ("Boolean", $"For 0 and 1, use ConvertType({name}, outputKind: DataKind.Boolean), and otherwise MapValue."),
            _ => label.IsSingle ? null : ("Single", $"Use ConvertType({name})."),
        };
        return fault is var (wanted, remedy) ? $"The label '{label.Name}' is {label}, and must be {wanted}. {remedy}" : null;
    }

    private static string? OfWeights(ColumnKind weights) =>
        weights is { Form: Form.Scalar, IsSingle: true }
            ? null
            : $"The weights '{weights.Name}' are {weights}, and must be one Single a row. For other numbers, use ConvertType(\"{weights.Name}\").";

    private static string? OfSites(ColumnKind sites) =>
        sites.Form == Form.Scalar ? null : $"The site column '{sites.Name}' is {sites}, and must hold one value a row. Name another.";

    private string? Check(string? name, string remedyIfMissing, Func<ColumnKind, string?> findFault)
    {
        if (name is null)
            return null;
        if (_columns.Find(column => column.Name == name) is { } found)
            return findFault(found);
        string present = string.Join(", ", _columns.Select(column => column.Name).Take(ColumnsListed));
        return $"The data has no column '{name}'. Its columns are {present}. {remedyIfMissing}";
    }
}
