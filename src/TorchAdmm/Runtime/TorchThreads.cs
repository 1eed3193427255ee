namespace TorchAdmm;

/// <summary>Sets libtorch's thread count for a while. Its sums round differently with each count, so agents run on one.</summary>
internal sealed class TorchThreads : IDisposable
{
    private readonly int _before;

    public TorchThreads(int count)
    {
        TorchRuntime.Load();
        _before = torch.get_num_threads();
        torch.set_num_threads(count);
    }

    /// <summary>libtorch copies the count to a new thread only when that thread first asks for it.</summary>
    public static void AdoptOnThisThread() => _ = torch.get_num_threads();

    public void Dispose() => torch.set_num_threads(_before);
}
