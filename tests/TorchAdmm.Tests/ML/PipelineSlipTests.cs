using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.Tests;

/// <summary>The usual slips in a pipeline. Each is refused alike in a chain and on a view, and doing what the message says makes it train.</summary>
public sealed class PipelineSlipTests
{
    private static readonly Row[] Rows = [.. Enumerable.Range(0, 60).Select(row => new Row(row % 2, row % 7))];

    private readonly MLContext _context = new(seed: 1);

    private IDataView Data => _context.Data.LoadFromEnumerable(Rows);

    private TransformsCatalog Steps => _context.Transforms;

    [Theory]
    [InlineData("binary", "Number", "Declared", "ConvertType(\"Number\", outputKind: DataKind.Boolean)")]
    [InlineData("binary", "Word", "Declared", "MapValue(\"Word\", …)")]
    [InlineData("multiclass", "Word", "Declared", "MapValueToKey(\"Word\")")]
    [InlineData("multiclass", "Number", "Declared", "MapValueToKey(\"Number\")")]
    [InlineData("regression", "Whole", "Declared", "ConvertType(\"Whole\")")]
    [InlineData("binary", "Flag", "Features", "Concatenate(\"Features\", …)")]
    [InlineData("binary", "Flag", "Number", "Concatenate(\"Number\", \"Number\")")]
    [InlineData("binary", "Flag", "Doubles", "ConvertType(\"Doubles\")")]
    [InlineData("binary", "Flag", "Word", "FeaturizeText(\"Word\")")]
    [InlineData("binary", "Flag", "Key", "MapKeyToVector(\"Key\")")]
    public void The_step_that_a_message_names_mends(string task, string label, string features, string advice)
    {
        var trainer = Trainer(task, label, features);
        string column = advice.Split('"')[1];
        IEstimator<ITransformer> step = advice.Split('(')[0] switch
        {
            "ConvertType" when task == "binary" && column == label => Steps.Conversion.ConvertType(column, outputKind: DataKind.Boolean),
            "ConvertType" => Steps.Conversion.ConvertType(column),
            "MapValue" => Steps.Conversion.MapValue(column, new Dictionary<string, bool> { ["odd"] = true, ["even"] = false }),
            "MapValueToKey" => Steps.Conversion.MapValueToKey(column),
            "MapKeyToVector" => Steps.Conversion.MapKeyToVector(column),
            "FeaturizeText" => Steps.Text.FeaturizeText(column),
            _ => Steps.Concatenate(column, "Number"),
        };

        Refuses(trainer, advice);
        Learns(step.Append(trainer), task, label);
    }

    [Theory]
    [InlineData("Label", "Declared", "Give the label's name as labelColumnName")]
    [InlineData("Flag", "Undeclared", "Put [VectorType(n)] on the array")]
    [InlineData("Key", "Declared", "Leave out MapValueToKey, or use the multiclass trainer")]
    public void Where_no_step_mends_it_the_message_names_what_does(string label, string features, string advice)
    {
        Refuses(Trainer("binary", label, features), advice);
        Learns(Trainer("binary", "Flag", "Declared"), "binary", "Flag");
        Learns(Trainer("multiclass", "Key", "Declared"), "multiclass", "Key");
    }

    [Fact]
    public void Data_with_nothing_to_learn_from_is_told_why()
    {
        var classes = Steps.Conversion.MapValueToKey("Label", "Word").Append(Trainer("multiclass", "Label", "Declared"));
        IDataView View(IEnumerable<Row> rows) => _context.Data.LoadFromEnumerable(rows);
        var gaps = View(Rows.Select(row => row with { Other = float.NaN }));

        Toys.Says<ArgumentException>("The data has no rows", () => classes.Fit(View([])));
        Toys.Says<ArgumentException>("only one class", () => classes.Fit(View(Rows.Where(row => row.Flag))));
        Toys.Says<ArgumentException>("the label 'Other' is missing", () => Trainer("regression", "Other", "Declared").Fit(gaps));
        Toys.Says<ArgumentException>("ReplaceMissingValues(\"Declared\")", () => classes.Fit(gaps));
        var mended = Steps.ReplaceMissingValues("Declared").Append(classes).Fit(gaps);
        Assert.Equal(1, _context.MulticlassClassification.Evaluate(mended.Transform(gaps)).MicroAccuracy);
    }

    private AdmmTrainer Trainer(string task, string label, string features)
    {
        var options = new AdmmTrainerOptions
        {
            LabelColumnName = label,
            FeatureColumnName = features,
            Agents = 1,
            Training = new() { Rounds = 60 },
        };
        return task switch
        {
            "binary" => _context.BinaryClassification.Trainers.CompressedAdmm(options),
            "multiclass" => _context.MulticlassClassification.Trainers.CompressedAdmm(options),
            _ => _context.Regression.Trainers.CompressedAdmm(options),
        };
    }

    private void Refuses(AdmmTrainer trainer, string advice)
    {
        Toys.Says<ArgumentException>(advice, () => trainer.Fit(Data));
        Toys.Says<ArgumentException>(advice, () => Steps.CopyColumns("Copy", "Number").Append(trainer).Fit(Data));
    }

    private void Learns(IEstimator<ITransformer> pipeline, string task, string label)
    {
        var scored = pipeline.Fit(Data).Transform(Data);
        double score = task switch
        {
            "binary" => _context.BinaryClassification.Evaluate(scored, label).Accuracy,
            "multiclass" => _context.MulticlassClassification.Evaluate(scored, label).MicroAccuracy,
            _ => _context.Regression.Evaluate(scored, label).RSquared,
        };
        Assert.InRange(score, 0.95, 1);
    }

    /// <summary>One bit in many types, and a number that does not matter.</summary>
    private sealed record Row(int Whole, float Other)
    {
        public float Number => Whole;

        public bool Flag => Whole == 1;

        public string Word => Flag ? "odd" : "even";

        [KeyType(2)]
        public byte Key => (byte)(Whole + 1);

        [VectorType(2)]
        public float[] Declared => [Whole, Other];

        public float[] Undeclared => Declared;

        [VectorType(2)]
        public double[] Doubles => [Whole, Other];
    }
}
