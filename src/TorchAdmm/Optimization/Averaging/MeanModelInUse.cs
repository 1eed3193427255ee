namespace TorchAdmm;

/// <summary>Keeps an agent's own values of some tensors while the mean stands in their place, and puts them back when it is disposed.</summary>
internal sealed class MeanModelInUse(Tensor[] overwritten) : IDisposable
{
    private readonly Tensor[] _own = ModelState.CopiesOf(overwritten);

    public bool IsOver { get; private set; }

    public void Dispose()
    {
        if (IsOver)
            return;
        IsOver = true;
        ModelState.Copy(_own, overwritten);
        Array.ForEach(_own, tensor => tensor.Dispose());
    }
}
