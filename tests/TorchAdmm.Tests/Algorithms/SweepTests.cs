using static TorchSharp.torch.nn;

namespace TorchAdmm.Tests;

/// <summary>The fused sweep on a model large enough for blocks, threads and guessed thresholds.</summary>
public class SweepTests
{
    private const int Agents = 3,
        Rows = 251,
        Columns = 199,
        Length = Rows * Columns + Rows,
        Rounds = 12;

    private static readonly AdmmOptions Options = Cli.PaperTask.Options with
    {
        Compressor = Compressor.TopK(0.01),
        Momentum = 0.5,
        WeightDecay = 0.01,
    };

    [Theory]
    [InlineData("top:1%")]
    [InlineData("rand:5%")]
    [InlineData("sign")]
    [InlineData("quantize:4")]
    public void Threads_and_the_scalar_fallback_give_the_same_bits(string compressor)
    {
        var options = new AdmmOptions { Compressor = Cli.Specs.ParseCompressor(compressor, ValuePrecision.Bits8), LearningRate = 1e-3 };
        double[] expected = Run(options, ScalarType.Float32);

        Assert.Equal(expected, Run(options with { Threads = 3 }, ScalarType.Float32));
        Toys.WithoutSimd(true, () => Assert.Equal(expected, Run(options, ScalarType.Float32)));
    }

    // Behind a wrapper, the same message comes by the plainest path, with nothing shared or streamed.
    [Theory]
    [InlineData(3, "quantize:4")]
    [InlineData(4, "quantize:3")]
    [InlineData(7, "top:1%")]
    public void Streaming_and_shared_buffers_change_no_bit(int agents, string name)
    {
        var compressor = (BuiltInCompressor)Cli.Specs.ParseCompressor(name, ValuePrecision.Bits4);
        var options = Options with { Topology = Topology.Complete(agents), LearningRate = 1e-3 };

        Assert.Equal(
            Run(options with { Compressor = new Unfused(compressor) }, ScalarType.Float32),
            Run(options with { Compressor = compressor }, ScalarType.Float32)
        );
    }

    [Theory]
    [InlineData(1, ValuePrecision.Bits1)]
    [InlineData(3, ValuePrecision.Bits2)]
    public void With_a_local_optimizer_neither_the_backlog_nor_the_scalar_fallback_changes_a_bit(int lag, ValuePrecision values)
    {
        var compressor = (BuiltInCompressor)Compressor.TopK(0.03, values);

        // Plain SGD, since the stiffness of others is a sum whose rounding depends on the registers.
        var options = new AdmmOptions
        {
            LocalOptimizer = model => torch.optim.SGD(model.parameters(), 1e-3),
            Compressor = compressor,
            DampedDirections = 0,
            Alpha = 1,
            Lag = lag,
        };
        double[] expected = Run(options, ScalarType.Float32);

        Assert.Equal(expected, Run(options with { Compressor = new Unfused(compressor) }, ScalarType.Float32));
        Toys.WithoutSimd(true, () => Assert.Equal(expected, Run(options, ScalarType.Float32)));
    }

    [Fact]
    public void Link_state_in_16_bits_stays_near_the_exact_run_on_both_paths()
    {
        var options = Options with { Compressor = Compressor.RandK(0.2), HalfPrecisionLinks = true, LearningRate = 1e-3 };
        double[] exact = Run(options with { HalfPrecisionLinks = false }, ScalarType.Float32),
            rounded = Run(options, ScalarType.Float32);

        Toys.Near(exact, rounded, 4e-3);
        Assert.NotEqual(exact, rounded);
        Toys.WithoutSimd(true, () => Assert.Equal(rounded, Run(options, ScalarType.Float32)));
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    public void A_step_allocates_nothing_in_steady_state(int threads)
    {
        using var scope = torch.NewDisposeScope();
        var network = new LocalNetwork(Agents);
        var models = network.Peers.Select(_ => Linear(Columns, Rows, hasBias: false)).ToList();
        var optimizers = new CompressedAdmm[Agents];
        InProcessPeers.RunOnThreads(network, rank =>
            optimizers[rank] = new(models[rank], network.Peers[rank], new() { Threads = threads })
        );
        models.ForEach(model => model.weight.grad = torch.randn(Rows, Columns));
        long AllocatedOver(int rounds)
        {
            long before = GC.GetAllocatedBytesForCurrentThread();
            for (int step = 0; step < rounds * Agents; step++)
                optimizers[step % Agents].step();
            return GC.GetAllocatedBytesForCurrentThread() - before;
        }

        AllocatedOver(400);

        // The least of several stretches, because the runtime itself allocates when it recompiles a method.
        Assert.Equal(0, Enumerable.Range(0, 5).Min(_ => AllocatedOver(20)));
        Array.ForEach(optimizers, optimizer => optimizer.Dispose());
        models.ForEach(model => model.Dispose());
    }

    // The scale jumps about, so that the guessed threshold is often far too high or too low.
    private static Tensor Gradient(int rank, int round)
    {
        using var generator = new torch.Generator((ulong)(100 * round + rank));
        return torch.randn([Length], ScalarType.Float64, generator: generator) * (round % 5 == 1 ? 30 : 1);
    }

    private static double[] Run(AdmmOptions options, ScalarType type) =>
        [
            .. InProcessPeers
                .Run(options.Topology?.Agents ?? Agents, peers =>
                {
                    using var model = Toys.Seeded(Linear(Columns, Rows, dtype: type));
                    using var optimizer = new CompressedAdmm(model, peers, options);
                    for (int round = 0; round < Rounds; round++)
                    {
                        using var scope = torch.NewDisposeScope();
                        var parts = Gradient(peers.Rank, round).to(type).split([Rows * Columns, Rows]);
                        (model.weight.grad, model.bias!.grad) = (parts[0].view(Rows, Columns), parts[1]);
                        optimizer.step();
                    }

                    double[] own = model.Weights();
                    optimizer.Finish();
                    return own;
                })
                .SelectMany(weights => weights),
        ];

    private sealed class Unfused(BuiltInCompressor inner) : BuiltInCompressor
    {
        public override string Name => inner.Name;

        internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new Wrapper<T>(inner.CreateCodec<T>(layout));

        internal override double Fidelity(VectorLayout layout) => inner.Fidelity(layout);

        private sealed class Wrapper<T>(Codec<T> codec) : Codec<T>(codec.Length)
            where T : unmanaged, System.Numerics.IFloatingPointIeee754<T>
        {
            public override long MaxBytes => codec.MaxBytes;

            public override void AddTo(Span<T> target, T scale) => codec.AddTo(target, scale);

            protected override void Write(ReadOnlySpan<T> vector, ulong seed)
            {
                codec.Encode(vector, seed);
                Output.Append(codec.Message.Span);
            }

            protected override bool Parse(ReadOnlySpan<byte> message) => codec.TryRead(message.ToArray());
        }
    }
}
