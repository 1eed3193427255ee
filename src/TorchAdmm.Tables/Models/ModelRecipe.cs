using System.Text.Json.Serialization;

namespace TorchAdmm.Tables;

/// <summary>Everything about a model of a table except its weights.</summary>
/// <param name="Architecture">Its layers.</param>
/// <param name="Loss">The name of the loss that it is trained with, which decides what its outputs mean.</param>
/// <param name="Float64">Whether it computes in doubles.</param>
/// <param name="Schema">Its columns.</param>
/// <param name="Missing">What was done about missing numbers in training, and so is done in predicting.</param>
internal sealed record ModelRecipe(
    Architecture Architecture,
    string Loss,
    bool Float64,
    TableSchema Schema,
    MissingPolicy Missing = MissingPolicy.Refuse
)
{
    public static IReadOnlyList<string> LossNames { get; } = ["logistic", "cross-entropy", "hinge", "squared", "huber"];

    /// <inheritdoc cref="TableFormat.AsInVersion1"/>
    [JsonIgnore]
    public bool AsInVersion1 { get; init; }

    /// <summary>The values that stood for "missing" in training, and so do in predicting. Null if there were none.</summary>
    public IReadOnlyList<MissingCode>? MissingCodes { get; init; }

    public static string DefaultLoss(TableSchema schema) =>
        schema.Classes?.Count switch
        {
            null => "squared",
            2 => "logistic",
            _ => "cross-entropy",
        };

    public ScalarType DataType() => Float64 ? ScalarType.Float64 : ScalarType.Float32;

    public int Outputs() =>
        Schema.Classes is null || (Schema.Classes.Count == 2 && Loss is "logistic" or "hinge") ? 1 : Schema.Classes.Count;

    public Model Build() => Architecture.Build(Schema.Inputs, Outputs(), DataType(), Schema.Image);

    public LocalLoss CreateLoss() =>
        Loss switch
        {
            "logistic" => Losses.Logistic,
            "cross-entropy" => Losses.CrossEntropy,
            "hinge" => Losses.Hinge,
            "squared" => Losses.Squared,
            _ => Losses.Huber(),
        };

    /// <summary>From the model's outputs to one probability a class, or to the value in the label's own units.</summary>
    public Tensor Interpret(Tensor outputs)
    {
        outputs = outputs.to(ScalarType.Float64);
        if (Schema.Classes is null)
            return outputs * Schema.Label.Scale + Schema.Label.Shift;
        if (outputs.size(1) == 1)
            return torch.cat([outputs.neg().sigmoid(), outputs.sigmoid()], 1);
        var logarithms = Loss switch
        {
            "cross-entropy" => outputs,
            "logistic" or "hinge" => torch.nn.functional.logsigmoid(outputs),
            _ => outputs.clamp_min(1e-9).log(),
        };
        return logarithms.softmax(1);
    }
}
