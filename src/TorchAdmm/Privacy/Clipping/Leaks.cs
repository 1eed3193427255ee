using System.IO.Hashing;
using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>The ways in which a model or a loss lets a row get round the clipping and the noise, and what its user is told.</summary>
internal static class Leaks
{
    /// <summary>One that is in evaluation mode only applies what it has stored, as in a frozen pretrained model.</summary>
    public static void RefuseBatchNorm(torch.nn.Module model)
    {
        foreach (var (name, module) in Named(model))
        {
            if (module is BatchNorm1d or BatchNorm2d or BatchNorm3d && (module.training || !((NormBase)module).track_running_stats))
                throw new ArgumentException(
                    $"{Title(name, module)} cannot be trained privately, because it mixes the rows of a batch and stores their statistics. "
                        + "Use GroupNorm or LayerNorm, as the tool's cnn:group does."
                );
        }
    }

    /// <summary>Refuses a model that writes to its own tensors in a forward pass.</summary>
    public static void RefuseChangesTo(torch.nn.Module model, Action forward)
    {
        var before = Hashes(model);
        forward();
        if (Hashes(model).Except(before).FirstOrDefault().Name is { } changed)
            throw new ArgumentException(
                $"The model changes its tensor {changed} in a forward pass, which would carry the rows past the noise. "
                    + "Turn off what does so, such as running statistics or an embedding's max_norm."
            );
    }

    /// <summary>Names the first layer whose output for a row depends on the other rows, or else blames the loss.</summary>
    public static string ExplainMixing(torch.nn.Module model, Action<long[]> forward, long[] rows, double tolerance)
    {
        using var scope = torch.NewDisposeScope();
        var layers = Named(model)
            .Where(entry => entry.Module is Model)
            .DistinctBy(entry => entry.Module)
            .ToDictionary(entry => (Model)entry.Module, entry => entry.Name);
        using var calls = LayerCalls.OfAll(layers.Keys);
        forward(rows);
        int ofFirstPass = calls.Kept.Count;
        forward([.. rows.Select(_ => rows[0])]);

        bool StartAlike(Tensor one, Tensor other) =>
            one.dim() > 0 && one.shape.SequenceEqual(other.shape) && one[0].allclose(other[0], tolerance, tolerance * tolerance);
        foreach (var (mixed, alone) in calls.Kept.Zip(calls.Kept.Skip(ofFirstPass)))
        {
            if (StartAlike(mixed.Input, alone.Input) && mixed.Output.dim() > 0 && !StartAlike(mixed.Output, alone.Output))
                return $"{Title(layers[mixed.Layer], mixed.Layer)} cannot be trained privately, because its output for a row depends on the other rows of the batch. "
                    + "Make it treat each row by itself.";
        }

        return "The loss cannot be trained on privately, because a batch's is not the mean of its rows' losses alone. "
            + "That is so for a sum, a contrastive loss, class weights, and a mean over all the tokens that are not padding. "
            + "Return one loss for each row, which depends on that row only.";
    }

    private static IEnumerable<(string Name, torch.nn.Module Module)> Named(torch.nn.Module model) =>
        model.named_modules().Prepend(("", model));

    private static string Title(string name, torch.nn.Module module) =>
        name == "" ? $"The model {module.GetType().Name}" : $"The layer {name} ({module.GetType().Name})";

    private static List<(string Name, ulong Hash)> Hashes(torch.nn.Module model)
    {
        static ulong HashOf(Tensor tensor)
        {
            var hash = new XxHash3();
            tensor.AddTo(hash);
            return hash.GetCurrentHashAsUInt64();
        }

        var parameters = model.named_parameters().Select(entry => (entry.name, HashOf(entry.parameter)));
        return [.. parameters, .. model.named_buffers().Select(entry => (entry.name, HashOf(entry.buffer)))];
    }
}
