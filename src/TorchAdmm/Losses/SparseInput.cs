using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Runs a model on sparse rows without filling in their zeros.</summary>
internal static class SparseInput
{
    /// <summary>Whether the input goes straight into a linear layer, which is the only one that can take it sparse.</summary>
    public static bool Suits(torch.nn.Module module) => module is Model model && StartsWithLinear(model) && !ModuleHooks.Exist(model);

    public static Tensor CallOn(this Model model, Tensor features) =>
        features.is_sparse && features.dim() == 2 && Suits(model) ? Forward(model, features) : model.call(features);

    private static bool StartsWithLinear(torch.nn.Module? module) =>
        module?.GetType() == typeof(Linear)
        || (
            module?.GetType() == typeof(Sequential)
            && module.children().All(layer => layer is Model)
            && StartsWithLinear(module.children().FirstOrDefault())
        );

    private static Tensor Forward(Model model, Tensor rows) =>
        model is Linear linear
            ? Multiply(linear, rows)
            : model.children().Skip(1).Cast<Model>().Aggregate(Forward((Model)model.children().First(), rows), (x, layer) => layer.call(x));

    // libtorch's own sparse product dispatches a kernel for every entry.
    private static Tensor Multiply(Linear layer, Tensor rows)
    {
        var places = rows.SparseIndices;
        var outputs = layer.weight.size(0);
        var terms = layer.weight.gather(1, places[1].expand(outputs, -1)) * rows.SparseValues;
        var sums = torch.zeros([outputs, rows.size(0)], terms.dtype, terms.device).scatter_add(1, places[0].expand(outputs, -1), terms).t();
        return layer.bias is null ? sums : sums + layer.bias;
    }
}
