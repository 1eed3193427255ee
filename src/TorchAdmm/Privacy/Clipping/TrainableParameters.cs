namespace TorchAdmm;

/// <summary>A model's trainable parameters. One that several layers share is there once.</summary>
internal sealed unsafe class TrainableParameters
{
    private readonly (string Name, Tensor Tensor)[] _all;

    public TrainableParameters(torch.nn.Module model)
    {
        _all =
        [
            .. model
                .named_parameters()
                .Where(entry => entry.parameter.requires_grad && entry.parameter.numel() > 0)
                .DistinctBy(entry => (nint)entry.parameter.Address()),
        ];
        Tensors = [.. _all.Select(entry => entry.Tensor)];
        if (Count == 0)
            throw ParameterTable.NothingToTrain(model);
    }

    public IList<Tensor> Tensors { get; }

    public int Count => _all.Length;

    public Tensor this[int index] => _all[index].Tensor;

    public string NameOf(int index) => _all[index].Name;

    /// <summary>The place of a layer's tensor, or null if that is missing or frozen.</summary>
    public int? Find(Tensor? tensor) =>
        tensor is not null && Array.FindIndex(_all, entry => entry.Tensor.Address() == tensor.Address()) is var index and >= 0
            ? index
            : null;

    public bool AreSameAs(TrainableParameters other) =>
        Count == other.Count
        && Tensors.Zip(other.Tensors).All(pair => !pair.First.IsInvalid && pair.First.Address() == pair.Second.Address());
}
