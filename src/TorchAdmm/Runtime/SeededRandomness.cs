namespace TorchAdmm;

/// <summary>A turn at torch's global generators, those of any GPUs included, from a known seed. TorchSharp's dropout can draw from no other.</summary>
internal sealed class SeededRandomness : IDisposable
{
    private static readonly bool HasCuda = torch.cuda.is_available();

    private bool _disposed;

    public SeededRandomness(long seed)
    {
        Gate.Enter();
        using var generator = torch.Generator.Default;
        generator.manual_seed(seed);
        if (HasCuda)
            torch.cuda.manual_seed_all(seed);
    }

    /// <summary>Held by whoever uses the generator in a way that should repeat.</summary>
    public static Lock Gate { get; } = new();

    public static SeededRandomness For(int seed, int rank, int round, int turn) =>
        new((long)(RandomStream.For(seed, Purpose.Model, rank, round, turn).NextBits() >> 1));

    /// <summary>The generator's state, which differs once anything has been drawn.</summary>
    public static byte[] State()
    {
        using var generator = torch.Generator.Default;
        using var state = generator.get_state();
        return state.bytes.ToArray();
    }

    public void Dispose()
    {
        if (!_disposed)
            Gate.Exit();
        _disposed = true;
    }
}
