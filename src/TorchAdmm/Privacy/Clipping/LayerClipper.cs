using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// Clips every row's gradient in one backward pass, by Bu et al.'s book-keeping. The pass goes only as far as the layers' outputs. The rows'
/// norms follow from those gradients and the layers' inputs, and the clipped sum then takes the place of the weights' usual gradient.
/// It sees only what passes through the layers' <c>call</c>, so a <see cref="ClippingCheck"/> must vouch for it.
/// </summary>
internal sealed class LayerClipper : IRowClipper
{
    /// <summary>Rows are taken in chunks whose factors have about so many numbers, which bounds the memory and suits the cache.</summary>
    private const long NumbersAtOnce = 1L << 21;

    private const int FewestAtOnce = 8;

    private readonly TrainableParameters _parameters;
    private readonly Dictionary<Model, Layer> _layers;

    /// <summary>The dimension of each layer's input that runs over the rows, or null if all rows share that input.</summary>
    private readonly Dictionary<Model, int?> _rowDimensions = [];
    private int _chunk = FewestAtOnce;

    /// <param name="model">The model.</param>
    /// <param name="parameters">Its parameters.</param>
    /// <param name="losses">Its loss.</param>
    /// <param name="row">Any row on which to try that.</param>
    public LayerClipper(torch.nn.Module model, TrainableParameters parameters, RowLosses losses, long row)
    {
        _parameters = parameters;
        var layers = model.modules().Prepend(model).Distinct().Select(module => Layer.Of(module, parameters));
        _layers = layers.OfType<Layer>().ToDictionary(layer => layer.Module);

        // With copies of one row, nothing changes size but for their number.
        foreach (var (ofTwo, ofThree) in InputShapes(losses, [row, row]).Zip(InputShapes(losses, [row, row, row])))
        {
            int dimension = ofTwo.Shape.AsSpan().CommonPrefixLength(ofThree.Shape);
            _rowDimensions.TryAdd(ofTwo.Layer, dimension < ofTwo.Shape.Length ? dimension : null);
        }
    }

    /// <summary>Whether layers pass on copies of their outputs, so that the model may change those in place.</summary>
    public bool CopiesOutputs { get; set; }

    public void Add(RowLosses losses, long[] rows, double clipNorm, GradientSum sum)
    {
        int start = 0;
        while (start < rows.Length)
        {
            int chunks = (rows.Length - start + _chunk - 1) / _chunk;
            int count = (rows.Length - start) / chunks;
            AddChunk(losses, rows[start..(start + count)], clipNorm, sum);
            start += count;
        }
    }

    /// <summary>The norm of each row's gradient. Null if a layer's input had no known place for the rows.</summary>
    public double[]? Norms(RowLosses losses, long[] rows)
    {
        using var scope = torch.NewDisposeScope();
        return Explain(losses, rows) is { Count: > 0 } gradients ? ToArray(NormsOf(gradients)) : null;
    }

    private static Tensor NormsOf(Dictionary<int, RowGradients> gradients) =>
        gradients.Values.Select(ofParameter => ofParameter.SquaredNorms()).Aggregate((left, right) => left + right).sqrt();

    private static double[] ToArray(Tensor vector)
    {
        double[] values = new double[vector.numel()];
        vector.Read(0, values);
        return values;
    }

    private List<(Model Layer, long[] Shape)> InputShapes(RowLosses losses, long[] rows)
    {
        using var scope = torch.NewDisposeScope();
        using var calls = LayerCalls.OfAll(_layers.Keys);
        losses.Total(rows);
        return calls.Kept.ConvertAll(call => (call.Layer, call.Input.shape));
    }

    private void AddChunk(RowLosses losses, long[] rows, double clipNorm, GradientSum sum)
    {
        using var scope = torch.NewDisposeScope();
        if (Explain(losses, rows) is not { Count: > 0 } gradients)
        {
            new RowByRowClipper(_parameters).Add(losses, rows, clipNorm, sum);
            return;
        }

        long numbersARow = gradients.Values.Sum(ofParameter => ofParameter.Size) / rows.Length;
        _chunk = (int)Math.Max(FewestAtOnce, NumbersAtOnce / numbersARow);

        // A weight of 0 would not get rid of a NaN.
        var norms = NormsOf(gradients);
        long[] finite = [.. rows.Zip(ToArray(norms)).Where(row => double.IsFinite(row.Second)).Select(row => row.First)];
        if (finite.Length < rows.Length)
        {
            sum.RowsLeftOut += rows.Length - finite.Length;
            Add(losses, finite, clipNorm, sum);
            return;
        }

        var weights = norms.clamp_min_(clipNorm).reciprocal_().mul_(clipNorm);
        foreach (var (index, ofParameter) in gradients)
            sum.Add(index, ofParameter.WeightedSum(weights));
    }

    /// <summary>The rows' gradients by the parameters' places, or null if a layer's input had no known place for the rows.</summary>
    private Dictionary<int, RowGradients>? Explain(RowLosses losses, long[] rows)
    {
        LayerCalls? calls = null;
        bool areRowsKnown = true;
        Tensor OnCall(Model layer, Tensor input, Tensor output)
        {
            if (!output.requires_grad)
                return output;
            if (layer is Embedding && _rowDimensions.TryGetValue(layer, out int? dimension) && dimension is null)
                (input, output) = ForEachRow(input, output, rows.Length);
            else if (
                _rowDimensions.GetValueOrDefault(layer) is not int known
                || known >= input.dim()
                || input.size(known) % rows.Length != 0
            )
                areRowsKnown = false;
            calls!.Keep(layer, input, output);
            return CopiesOutputs ? output.clone() : output;
        }

        using (calls = new(_layers.Keys, OnCall))
        {
            var total = losses.Total(rows);
            if (!areRowsKnown)
                return null;

            Dictionary<int, RowGradients> gradients = [];
            RowGradients Of(int index) =>
                gradients.TryGetValue(index, out var known) ? known : gradients[index] = new(_parameters[index].shape);
            var atOutputs = RowLosses.Gradients(total, [.. calls.Kept.Select(call => call.Output)]);
            foreach (var ((layer, input, _), gradient) in calls.Kept.Zip(atOutputs).Where(call => call.Second is not null))
            {
                Tensor RowsFirst(Tensor values) => _rowDimensions[layer] is > 0 and var dimension ? values.transpose(0, dimension) : values;
                _layers[layer].Explain(RowsFirst(input.detach()), RowsFirst(gradient!), rows.Length, Of);
            }

            return gradients;
        }
    }

    // An embedding of positions is looked up once and added to all rows, whose gradients would be summed before they reached it.
    private static (Tensor Input, Tensor Output) ForEachRow(Tensor input, Tensor output, long rows)
    {
        bool hasPlace = input.dim() > 1 && input.size(0) == 1;
        Tensor Repeated(Tensor values) => values.expand([rows, .. values.shape[(hasPlace ? 1 : 0)..]]);
        return (Repeated(input), Repeated(output));
    }
}
