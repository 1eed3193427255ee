using System.Diagnostics;
using Microsoft.ML;
using Microsoft.ML.Data;
using Microsoft.ML.OnnxRuntime;
using TorchAdmm.ML;

namespace TorchAdmm.Benchmarks;

/// <summary>Rows a second through a saved MLP, one at a time on one thread: by ML.NET's prediction engine, and by ONNX Runtime on the export.</summary>
internal static class ScoringSpeed
{
    private const int Rows = 200;
    private const int Classes = 10;

    public static void Print()
    {
        Console.WriteLine("| Features | Entries a row | Hidden | Ours, rows a second | Bytes a row | ONNX Runtime | Ratio |");
        Print(features: 30, entries: 30, hidden: [64, 64]);
        Print(features: 784, entries: 784, hidden: [64]);
        Print(features: 784, entries: 784, hidden: [512, 256]);
        Print(features: 28_000, entries: 50, hidden: [64]);
    }

    private static void Print(int features, int entries, int[] hidden)
    {
        var context = new MLContext(seed: 1);
        var schema = SchemaDefinition.Create(typeof(Row));
        schema[nameof(Row.Features)].ColumnType = new VectorDataViewType(NumberDataViewType.Single, features);
        var rows = RandomRows(features, entries);
        var data = context.Data.LoadFromEnumerable(rows, schema);
        var options = new AdmmTrainerOptions
        {
            Agents = 1,
            HiddenLayers = hidden,
            Training = new() { Rounds = 5 },
        };
        var model = context.MulticlassClassification.Trainers.CompressedAdmm(options).Fit(data);

        using var engine = context.Model.CreatePredictionEngine<Row, Scored>(model, inputSchemaDefinition: schema);
        var scored = new Scored();
        void Ours(int row) => engine.Predict(rows[row], ref scored);

        // It gets its fastest way: dense rows that are ready in its own memory, and an output that it reuses.
        using var session = Export(context, model, data);
        using var running = new RunOptions();
        using var output = OrtValue.CreateTensorValueFromMemory(new float[Classes], [1, Classes]);
        var inputs = Array.ConvertAll(rows, row =>
            OrtValue.CreateTensorValueFromMemory(row.Features.DenseValues().ToArray(), [1, features])
        );
        string[] outputNames = ["Score.output"];
        string[] inputNames = ["Features"];
        OrtValue[] outputs = [output];
        void Theirs(int row) => session.Run(running, inputNames, [inputs[row]], outputNames, outputs);

        var turns = Enumerable.Range(0, 5).Select(_ => (Ours: RowsASecond(Ours), Theirs: RowsASecond(Theirs))).ToList();
        var (ours, theirs) = turns.OrderBy(turn => turn.Ours / turn.Theirs).ElementAt(2);
        long before = GC.GetAllocatedBytesForCurrentThread();
        Ours(Rows - 1);
        long bytes = GC.GetAllocatedBytesForCurrentThread() - before;
        if (scored.Score.Zip(output.GetTensorDataAsSpan<float>().ToArray()).Any(pair => Math.Abs(pair.First - pair.Second) > 1e-4))
            throw new InvalidOperationException("The two disagree on the last row.");
        Console.WriteLine(
            $"| {features:N0} | {entries} | {string.Join(", ", hidden)} | {ours:N0} | {bytes} | {theirs:N0} | {ours / theirs:F1} |"
        );
        Array.ForEach(inputs, input => input.Dispose());
    }

    private static Row[] RandomRows(int features, int entries)
    {
        var random = new Random(1);
        Row Next(int row)
        {
            int[] places =
            [
                .. Enumerable.Range(0, entries).Select(entry => entry * (features / entries) + random.Next(features / entries)),
            ];
            float[] values = [.. places.Select(_ => random.NextSingle())];
            return new() { Features = new(features, entries, values, places), Label = (uint)(1 + row % Classes) };
        }

        return [.. Enumerable.Range(0, Rows).Select(Next)];
    }

    private static InferenceSession Export(MLContext context, ITransformer model, IDataView data)
    {
        string path = Path.GetTempFileName();
        context.Model.ExportToOnnx(model, data, path, "Score");
        using var options = new SessionOptions { IntraOpNumThreads = 1 };
        var session = new InferenceSession(path, options);
        File.Delete(path);
        return session;
    }

    private static double RowsASecond(Action<int> score)
    {
        var clock = Stopwatch.StartNew();
        int scored = 0;
        for (; clock.ElapsedMilliseconds < 500 || scored % Rows != 0; scored++)
            score(scored % Rows);
        return scored / clock.Elapsed.TotalSeconds;
    }

    private sealed class Row
    {
        public VBuffer<float> Features { get; set; }

        [KeyType(Classes)]
        public uint Label { get; set; }
    }

    private sealed class Scored
    {
        public float[] Score { get; set; } = [];
    }
}
