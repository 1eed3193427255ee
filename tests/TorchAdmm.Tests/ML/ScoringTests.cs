using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.Tests;

/// <summary>A fitted MLP in production.</summary>
public sealed class ScoringTests : IDisposable
{
    private readonly MLContext _context = new(seed: 1);
    private readonly TempFolder _folder = new();

    private IDataView Examples => _context.Data.LoadFromEnumerable(Pipelines.Examples());

    public void Dispose() => _folder.Dispose();

    [Fact]
    public void Dense_and_sparse_rows_of_any_size_get_torchs_outputs()
    {
        var random = new Random(1);
        for (int trial = 0; trial < 50; trial++)
        {
            using var scope = torch.NewDisposeScope();
            int inputs = random.Next(1, 100);
            var network = Toys.Seeded(
                DenseNetwork.Build(inputs, [random.Next(1, 80), random.Next(1, 40)], random.Next(1, 70), ScalarType.Float32)
            );
            float[][] tensors = [.. network.parameters().Select(parameter => parameter.data<float>().ToArray())];
            var scorer = new RowScorer([.. tensors.Chunk(2).Select(pair => new DenseLayer(pair[0], pair[1]))]);
            float[] row = [.. Enumerable.Range(0, inputs).Select(_ => random.Next(3) == 0 ? random.NextSingle() : 0)];
            int[] places = [.. Enumerable.Range(0, inputs).Where(place => row[place] != 0)];

            double[] expected = network.call(torch.tensor(row).unsqueeze(0)).Values();

            Toys.Near(expected, [.. scorer.Score(row, [])], 1e-4);
            Toys.Near(expected, [.. scorer.Score([.. places.Select(place => row[place])], places)], 1e-4);
        }
    }

    [Fact]
    public void A_loaded_model_allocates_nothing_for_a_row()
    {
        using var engine = _context.Model.CreatePredictionEngine<Example, Scored>(Loaded("mlp"));
        var examples = Pipelines.Examples();
        var scored = engine.Predict(examples[0]);

        long before = GC.GetAllocatedBytesForCurrentThread();
        foreach (var example in examples)
            engine.Predict(example, ref scored);

        Assert.Equal(0, GC.GetAllocatedBytesForCurrentThread() - before);
    }

    [Fact]
    public void Parallel_cursors_and_a_second_pass_give_the_engines_scores()
    {
        var model = Loaded("mlp");
        using var engine = _context.Model.CreatePredictionEngine<Example, Scored>(model);
        var scored = model.Transform(_context.Data.Cache(Examples));
        float[] Read(DataViewRowCursor cursor)
        {
            using (cursor)
            {
                var score = ViewColumns.Getter(cursor, scored.Schema["Score"], (float value) => value);
                List<float> scores = [];
                while (cursor.MoveNext())
                    scores.Add(score());
                return [.. scores];
            }
        }

        float[] expected = [.. Pipelines.Examples().Select(example => engine.Predict(example).Score)];

        var readers = scored.GetRowCursorSet([scored.Schema["Score"]], 3).Select(cursor => Task.Run(() => Read(cursor))).ToList();
        Assert.Equal(expected.Order(), readers.SelectMany(reader => reader.Result).Order());
        Assert.Equal(expected, scored.GetColumn<float>("Score"));
    }

    [Theory]
    [InlineData("linear")]
    [InlineData("mlp")]
    public void Permutation_importance_works_after_loading(string kind)
    {
        var model = Loaded(kind);

        var importance = _context.Regression.PermutationFeatureImportance(model, model.Transform(Examples), "Value", permutationCount: 2);
        var bySlot = _context.Regression.PermutationFeatureImportance(model.GetPredictor(), model.Transform(Examples), "Value");

        Assert.Equal(0, importance["Weight"].RSquared.Mean, 0.05);
        Assert.InRange(importance.Values.Min(change => change.RSquared.Mean), -20, -0.8);
        Assert.Equal(4, bySlot.Length);
    }

    private ITransformer Loaded(string kind)
    {
        var pipeline = _context
            .Transforms.Concatenate("Inputs", "Inputs", "Weight")
            .Append(_context.Regression.Trainers.CompressedAdmm(Pipelines.Options(kind, "Value")));
        _context.Model.Save(pipeline.Fit(Examples), Examples.Schema, _folder["model.zip"]);
        return _context.Model.Load(_folder["model.zip"], out _);
    }

    private sealed class Scored
    {
        public float Score { get; set; }
    }
}
