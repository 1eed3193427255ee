using BenchmarkDotNet.Attributes;

namespace TorchAdmm.Benchmarks;

/// <summary>The step at 10 million parameters with other inputs, threads and compressors.</summary>
public class VariantBenchmarks : IDisposable
{
    private static readonly Dictionary<string, (AdmmOptions Options, Input Input)> Cases = new()
    {
        ["default"] = (new(), Input.Gaussian),
        ["two threads"] = (new() { Threads = 2 }, Input.Gaussian),
        ["heavy-tailed"] = (new(), Input.HeavyTailed),
        ["constant"] = (new(), Input.Constant),
        ["all zero"] = (new(), Input.Zero),
        ["16-bit links"] = (new() { HalfPrecisionLinks = true }, Input.Gaussian),
        ["damping 8"] = (new() { DampedDirections = 8 }, Input.Gaussian),
        ["exact values"] = (new() { Compressor = Compressor.TopK(0.01) }, Input.Gaussian),
        ["rand:1%"] = (new() { Compressor = Compressor.RandK(0.01) }, Input.Gaussian),
        ["sign"] = (new() { Compressor = Compressor.Sign }, Input.Gaussian),
        ["quantize:4"] = (new() { Compressor = Compressor.Quantize(4) }, Input.Gaussian),
        ["lowrank:2"] = (new() { Compressor = Compressor.LowRank(2) }, Input.Gaussian),
    };

    private RingOfThree? _ring;

    public static IEnumerable<string> Names => Cases.Keys;

    [ParamsSource(nameof(Names))]
    public string Variant { get; set; } = "";

    [GlobalSetup]
    public void SetUp() => _ring = new(10_000_000, Cases[Variant].Options, Cases[Variant].Input);

    [Benchmark(OperationsPerInvoke = RingOfThree.Agents)]
    public void Step() => _ring!.Round();

    [GlobalCleanup]
    public void Dispose()
    {
        _ring?.Dispose();
        _ring = null;
        GC.SuppressFinalize(this);
    }
}
