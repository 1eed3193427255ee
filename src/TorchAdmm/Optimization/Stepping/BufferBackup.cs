namespace TorchAdmm;

/// <summary>A copy of a model's buffers, such as BatchNorm's statistics, from before a batch that may spoil them.</summary>
internal sealed class BufferBackup(torch.nn.Module model) : IDisposable
{
    private Tensor[] _copies = [];

    public void Save()
    {
        Dispose();
        _copies = [.. model.named_buffers().Select(entry => entry.buffer.clone().DetachFromDisposeScope())];
    }

    public void Restore() => ModelState.Copy(_copies, new ModelState(model).Buffers);

    public void Dispose() => Array.ForEach(_copies, copy => copy.Dispose());
}
