using Microsoft.ML;
using Microsoft.ML.Data;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

public sealed class Example
{
    [VectorType(3)]
    public float[] Inputs { get; set; } = [];

    public bool Positive { get; set; }

    public string Colour { get; set; } = "";

    public float Value { get; set; }

    public float Weight { get; set; } = 1;

    public string Site { get; set; } = "";
}

public sealed class Prediction
{
    public string PredictedLabel { get; set; } = "";

    public float[] Score { get; set; } = [];
}

/// <summary>Data and pipelines that several tests share.</summary>
internal static class Pipelines
{
    private static readonly string[] Colours = ["red", "green", "blue"];

    /// <summary>Correlated features on very different scales, with a label of each kind.</summary>
    public static Example[] Examples(int count = 400)
    {
        var random = RandomStream.For(1, Purpose.Synthetic);
        return
        [
            .. Enumerable
                .Range(0, count)
                .Select(row =>
                {
                    double[] z = [random.NextGaussian(), random.NextGaussian(), random.NextGaussian()];
                    return new Example
                    {
                        Inputs = [(float)z[0], (float)(50 + 10 * (z[0] + z[1])), (float)(0.01 * z[2])],
                        Positive = z[0] + z[2] > 0,
                        Colour = Colours[Array.IndexOf(z, z.Max())],
                        Value = (float)(1000 + 300 * z[0] - 200 * z[1] + 50 * random.NextGaussian()),
                        Weight = 1 + row % 4,
                        Site = $"site {row % 5}",
                    };
                }),
        ];
    }

    public static Model Factory(int inputs, int outputs) => Sequential(BatchNorm1d(inputs), Linear(inputs, 8), Tanh(), Linear(8, outputs));

    public static IEstimator<ITransformer> Colouring(MLContext context, string kind) =>
        context
            .Transforms.Conversion.MapValueToKey("Label", nameof(Example.Colour))
            .Append(context.MulticlassClassification.Trainers.CompressedAdmm(Options(kind, "Label")))
            .Append(context.Transforms.Conversion.MapKeyToValue("PredictedLabel"));

    public static AdmmTrainerOptions Options(string kind, string label) =>
        new()
        {
            LabelColumnName = label,
            FeatureColumnName = nameof(Example.Inputs),
            Agents = 3,
            HiddenLayers = kind == "mlp" ? [16, 12] : [],
            ModelFactory = kind == "custom" ? Factory : null,
            Training = new() { Rounds = 300, Compressor = Compressor.TopK(0.2) },
        };

    public static string Predictions(MLContext context, ITransformer model)
    {
        using var engine = context.Model.CreatePredictionEngine<Example, Prediction>(model);
        return string.Join(
            ' ',
            Examples(20).Select(engine.Predict).Select(p => FormattableString.Invariant($"{p.PredictedLabel} {p.Score[0]} {p.Score[2]}"))
        );
    }

    public static ITransformer Load(MLContext context, string path) =>
        path.EndsWith(".zip", StringComparison.Ordinal)
            ? context.Model.Load(path, out _)
            : context.Model.LoadWithModule(path, Factory, out _);

    public static IDataView Table(MLContext context, string path, int features) =>
        context.Data.LoadFromTextFile(
            path,
            [new("Features", DataKind.Single, 0, features - 1), new("Name", DataKind.String, features)],
            separatorChar: ',',
            hasHeader: true
        );
}
