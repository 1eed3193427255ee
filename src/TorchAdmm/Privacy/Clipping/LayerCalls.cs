namespace TorchAdmm;

/// <summary>Records what some layers are given and what they give, until it is disposed.</summary>
internal sealed class LayerCalls : IDisposable
{
    private readonly List<Action> _unhook = [];

    /// <param name="layers">Those to watch.</param>
    /// <param name="onCall">Is given a layer, its input and its output. It passes on the output, or another in its place.</param>
    public LayerCalls(IEnumerable<Model> layers, Func<Model, Tensor, Tensor, Tensor> onCall)
    {
        foreach (var layer in layers)
            _unhook.Add(layer.register_forward_hook((module, input, output) => onCall(module, input, output)).remove);
    }

    public List<(Model Layer, Tensor Input, Tensor Output)> Kept { get; } = [];

    /// <summary>Keeps every call as it is.</summary>
    public static LayerCalls OfAll(IEnumerable<Model> layers)
    {
        LayerCalls? calls = null;
        calls = new(layers, (layer, input, output) =>
        {
            calls!.Keep(layer, input, output);
            return output;
        });
        return calls;
    }

    /// <summary>It takes handles of its own, because a model disposes its activations as it goes.</summary>
    public void Keep(Model layer, Tensor input, Tensor output) =>
        Kept.Add((layer, input.alias().DetachFromDisposeScope(), output.alias().DetachFromDisposeScope()));

    public void Dispose()
    {
        _unhook.ForEach(unhook => unhook());
        foreach (var (_, input, output) in Kept)
        {
            input.Dispose();
            output.Dispose();
        }
    }
}
