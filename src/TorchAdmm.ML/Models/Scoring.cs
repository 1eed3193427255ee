using Microsoft.ML;
using Microsoft.ML.Data;
using Microsoft.ML.Runtime;

namespace TorchAdmm.ML;

/// <summary>
/// Builds the transformer of a trained model. It always ends in one of ML.NET's own linear predictors, so that its columns are what
/// evaluators and other transforms expect. After a network, that predictor's weights are the identity.
/// </summary>
internal sealed class Scoring(IHostEnvironment host, LearningTask task, DataViewSchema schema, ViewColumns columns, int outputs)
{
    private readonly MLContext _context = new();

    public TransformerChain<ITransformer> Of(List<DenseLayer> layers)
    {
        if (layers is [var linear])
            return new(
                Predictor(
                    [.. linear.Weights.Chunk(linear.Inputs).Select(row => new VBuffer<float>(row.Length, row))],
                    linear.Biases,
                    schema,
                    columns.FeatureName
                )
            );

        // ML.NET cannot save a third party's transformer, but it can save a lookup table and a stateless mapping.
        var table = new[] { KeyValuePair.Create(NetworkKey.OfWeights, DenseLayer.Pack(layers)) };
        return AfterNetwork([nameof(NetworkKey.AdmmKey), nameof(DenseInput.AdmmLayers)], input =>
            _context
                .Transforms.CustomMapping(new NetworkKeyMapping().GetMapping(), NetworkKeyMapping.Contract)
                .Append(_context.Transforms.Conversion.MapValue(nameof(DenseInput.AdmmLayers), table, nameof(NetworkKey.AdmmKey)))
                .Append(_context.Transforms.CustomMapping(new DenseMapping().GetMapping(), DenseMapping.Contract))
                .Fit(input)
        );
    }

    public TransformerChain<ITransformer> Of(ModuleTransformer module) => AfterNetwork([], _ => module);

    private TransformerChain<ITransformer> AfterNetwork(string[] helperColumns, Func<IDataView, ITransformer> network)
    {
        IDataView shape = new EmptyView(schema);
        List<ITransformer> chain = [];
        void Add(ITransformer step)
        {
            chain.Add(step);
            shape = step.Transform(shape);
        }

        // A saved mapping remembers no column names but those of its classes.
        Add(_context.Transforms.CopyColumns(nameof(NetworkInput.AdmmInput), columns.FeatureName).Fit(shape));
        Add(network(shape));
        VBuffer<float>[] identity =
        [
            .. Enumerable.Range(0, outputs).Select(i => new VBuffer<float>(NetworkOutput.MaxOutputs, 1, [1], [i])),
        ];
        Add(Predictor(identity, new float[outputs], shape.Schema, nameof(NetworkOutput.AdmmOutput)));
        Add(
            _context.Transforms.DropColumns([nameof(NetworkInput.AdmmInput), nameof(NetworkOutput.AdmmOutput), .. helperColumns]).Fit(shape)
        );
        return new([.. chain]);
    }

    public ITransformer Predictor(VBuffer<float>[] weights, float[] biases, DataViewSchema input, string features) =>
        task switch
        {
            LearningTask.Binary => MLNetInternals.Binary(host, weights[0], biases[0], input, features),
            LearningTask.Multiclass => MLNetInternals.Multiclass(host, weights, biases, input, features, columns.LabelName),
            _ => MLNetInternals.Regression(host, weights[0], biases[0], input, features),
        };
}
