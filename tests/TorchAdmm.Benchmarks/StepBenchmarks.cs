using BenchmarkDotNet.Attributes;

namespace TorchAdmm.Benchmarks;

/// <summary>One step at top 1% on one thread, beside a copy of its state and the same update in tensor operations.</summary>
public class StepBenchmarks : IDisposable
{
    private const int StateVectors = 15;

    private RingOfThree? _ring;
    private TensorStep? _tensors;
    private (float[] From, float[] To)[] _states = [];

    [Params(100_000, 1_000_000, 10_000_000)]
    public int Parameters { get; set; }

    [GlobalSetup(Target = nameof(CopyState))]
    public void SetUpCopy()
    {
        float[] State() => [.. Enumerable.Repeat(1f, StateVectors * Parameters)];
        _states = [.. Enumerable.Range(0, RingOfThree.Agents).Select(_ => (State(), State()))];
    }

    [GlobalSetup(Target = nameof(Step))]
    public void SetUpStep() => _ring = new(Parameters, new());

    [GlobalSetup(Target = nameof(TensorOperations))]
    public void SetUpTensors()
    {
        torch.set_num_threads(1);
        _tensors = new(Parameters);
    }

    [Benchmark(Baseline = true, OperationsPerInvoke = RingOfThree.Agents)]
    public void CopyState()
    {
        foreach (var (from, to) in _states)
            from.AsSpan().CopyTo(to);
    }

    [Benchmark(OperationsPerInvoke = RingOfThree.Agents)]
    public void Step() => _ring!.Round();

    [Benchmark]
    public void TensorOperations() => _tensors!.Run();

    [GlobalCleanup]
    public void Dispose()
    {
        _ring?.Dispose();
        _tensors?.Dispose();
        (_ring, _tensors, _states) = (null, null, []);
        GC.SuppressFinalize(this);
    }
}
