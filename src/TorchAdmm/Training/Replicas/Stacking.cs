using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Which agents can run as <see cref="StackedModels"/>, and gain by it.</summary>
internal static class Stacking
{
    private const long MaxWorkAnAgent = 1 << 20;
    private const long MaxCopiedCells = 1 << 26;

    public static bool Suits(List<Replica> replicas)
    {
        var first = replicas[0];
        if (!IsPlainStack(first.Model))
            return false;
        var parameters = ParametersOf(first.Model);
        if (!replicas.TrueForAll(replica => AreAlike(DataOf(replica), DataOf(first), parameters[0].dtype)))
            return false;

        // Every batch is padded to the largest, and all the rows are copied once.
        int largestBatch = replicas.Max(replica => DataOf(replica).Sampler.Size);
        return parameters.Sum(parameter => parameter.numel()) * largestBatch <= MaxWorkAnAgent
            && largestBatch <= 2 * replicas.Average(replica => DataOf(replica).Sampler.Size)
            && replicas.Sum(replica => DataOf(replica).Shard.Features.numel()) <= MaxCopiedCells;
    }

    public static DatasetTask DataOf(Replica replica) => (DatasetTask)replica.Task;

    public static Model[] Layers(torch.nn.Module model) =>
        model.GetType() == typeof(Sequential) && model.children().All(child => child is Model)
            ? [.. model.children().Cast<Model>()]
            : [(Model)model];

    public static Parameter[] ParametersOf(torch.nn.Module model) =>
        [.. Layers(model).OfType<Linear>().SelectMany(layer => new[] { layer.weight, layer.bias }).OfType<Parameter>()];

    private static bool IsPlainStack(torch.nn.Module model)
    {
        static bool IsKnown(Model layer) => layer is Linear or ReLU or Tanh or Sigmoid or GELU or SiLU or LeakyReLU or ELU or Identity;
        var parameters = ParametersOf(model);
        return Array.TrueForAll(Layers(model), IsKnown)
            && parameters.Length == model.parameters().Count()
            && Array.TrueForAll(parameters, parameter => parameter.requires_grad && parameter.IsArrayOf(parameters[0].dtype))
            && parameters[0].dtype is ScalarType.Float32 or ScalarType.Float64
            && !ModuleHooks.Exist((Model)model);
    }

    private static bool AreAlike(DatasetTask task, DatasetTask first, ScalarType type)
    {
        var shard = task.Shard;
        bool hasSameLoss = task.Objective.Rows is not null && task.Objective.Name == first.Objective.Name;
        bool isPlainTable = shard.Sparse is null && shard.Features.dim() == 2 && shard.Features.IsArrayOf(type);
        return hasSameLoss
            && isPlainTable
            && shard.Features.size(1) == first.Shard.Features.size(1)
            && shard.Labels.dtype == first.Shard.Labels.dtype
            && shard.Labels.shape.Skip(1).SequenceEqual(first.Shard.Labels.shape.Skip(1));
    }
}
