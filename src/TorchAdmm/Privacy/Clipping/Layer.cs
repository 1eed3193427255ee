using TorchSharp.Modules;
using static TorchSharp.torch.nn.functional;

namespace TorchAdmm;

/// <summary>A layer whose rows' gradients follow from its input and from the gradient at its output.</summary>
/// <param name="Module">The layer.</param>
/// <param name="Weight">The place of its weight among the trainable parameters, or null.</param>
/// <param name="Bias">The same for its bias.</param>
internal sealed record Layer(Model Module, int? Weight, int? Bias)
{
    /// <summary>For an embedding, the entry that is kept from learning, or else −1. TorchSharp does not tell, so it is tried out.</summary>
    private long PaddingIndex { get; init; } = -1;

    /// <summary>Null if the module is of another kind, or has nothing to train.</summary>
    public static Layer? Of(torch.nn.Module module, TrainableParameters parameters)
    {
        using var scope = torch.NewDisposeScope();
        (Tensor? Weight, Tensor? Bias) own = module switch
        {
            Linear linear => (linear.weight, linear.bias),
            Convolution convolution => (convolution.weight, convolution.bias),
            Embedding embedding => (embedding.weight, null),
            LayerNorm norm => (norm.weight, norm.bias),
            GroupNorm norm => (norm.weight, norm.bias),
            NormBase norm => (norm.weight, norm.bias),
            _ => (null, null),
        };
        int? weight = parameters.Find(own.Weight);
        int? bias = parameters.Find(own.Bias);
        if (weight is null && bias is null)
            return null;
        return new((Model)module, weight, bias) { PaddingIndex = module is Embedding table ? FindPaddingIndex(table) : -1 };
    }

    /// <summary>Adds one call's part of the gradients.</summary>
    /// <param name="input">What the layer was given, with each row's numbers together.</param>
    /// <param name="gradient">That of the loss at its output, likewise.</param>
    /// <param name="rows">How many rows there are.</param>
    /// <param name="gradientsOf">Gives those of a parameter, by its place.</param>
    public void Explain(Tensor input, Tensor gradient, long rows, Func<int, RowGradients> gradientsOf)
    {
        // Sums out all but the rows and the layer's own features.
        Tensor ByFeature(Tensor values) =>
            Module switch
            {
                Linear linear => SumOver(values.reshape(rows, -1, linear.out_features), 1),
                LayerNorm norm => SumOver(values.reshape(rows, -1, norm.normalized_shape.Aggregate((left, right) => left * right)), 1),
                _ => SumOver(SumOver(values.reshape(values.size(0), values.size(1), -1), 2).reshape(rows, -1, values.size(1)), 1),
            };
        if (Bias is { } bias)
            gradientsOf(bias).Add(ByFeature(gradient));
        if (Weight is not { } weight)
            return;

        var gradients = gradientsOf(weight);
        switch (Module)
        {
            case Linear linear:
                gradients.Add(gradient.reshape(rows, -1, linear.out_features), input.reshape(rows, -1, linear.in_features));
                break;
            case Convolution convolution:
                Patches.Explain(convolution, input, gradient, rows, gradients);
                break;
            case Embedding:
                var entries = input.reshape(rows, -1).to(ScalarType.Int64);
                var ofEntries = gradient.reshape(rows, entries.size(1), -1);
                gradients.Add(entries, PaddingIndex < 0 ? ofEntries : ofEntries.masked_fill(entries.eq(PaddingIndex).unsqueeze(2), 0));
                break;
            default:
                gradients.Add(ByFeature(Normalised(input).mul_(gradient)));
                break;
        }
    }

    private static Tensor SumOver(Tensor values, int dimension) =>
        values.size(dimension) == 1 ? values.squeeze(dimension) : values.sum(dimension);

    private static long FindPaddingIndex(Embedding embedding)
    {
        using var recording = torch.enable_grad();
        var table = embedding.weight!;
        var total = embedding.forward(torch.arange(table.size(0), device: table.device)).sum();
        var gradient = RowLosses.Gradients(total, [table])[0]!;
        var unmoved = (gradient.is_sparse ? gradient.to_dense() : gradient).select(1, 0).eq(0).nonzero();
        return unmoved.numel() == 1 ? unmoved.ToInt64() : -1;
    }

    /// <summary>What a normalising layer gives before its weight and bias.</summary>
    private Tensor Normalised(Tensor input) =>
        Module switch
        {
            LayerNorm norm => layer_norm(input, norm.normalized_shape, eps: norm.eps),
            GroupNorm norm => group_norm(input, norm.num_groups, eps: norm.eps),
            NormBase { running_mean: { } mean, running_var: { } variance, training: false } norm => batch_norm(
                input,
                mean,
                variance,
                eps: norm.eps
            ),
            _ => instance_norm(input, eps: ((NormBase)Module).eps),
        };
}
