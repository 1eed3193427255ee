using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm.Tests;

public class CompressorTests
{
    private static readonly Compressor[] All =
    [
        Compressor.None,
        Compressor.Sign,
        Compressor.Quantize(2),
        Compressor.Quantize(5),
        Compressor.Quantize(16),
        Compressor.LowRank(1),
        Compressor.LowRank(3),
        .. Enum.GetValues<ValuePrecision>()
            .SelectMany(values => new[] { Compressor.TopK(0.1, values), Compressor.TopK(1, values), Compressor.RandK(0.3, values) }),
    ];

    public static TheoryData<string> Names => [.. All.Select(compressor => compressor.Name)];

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Top_k_keeps_what_a_stable_sort_would(bool withoutSimd) => Toys.WithoutSimd(withoutSimd, () =>
        {
            var random = new Random(1);
            for (int trial = 0; trial < 60; trial++)
            {
                int length = random.Next(1, trial % 3 == 0 ? 9000 : 200),
                    k = random.Next(1, length / random.Next(1, 50) + 2);
                var codec = Compressor.TopK(k).CreateCodec<float>(VectorLayout.Flat(length));

                // One codec throughout, so that each vector meets a threshold guessed from a different kind.
                for (int turn = 0; turn < 6; turn++)
                {
                    float[] vector = Vector<float>(random, length),
                        expected = new float[length];
                    foreach (int index in Enumerable.Range(0, length).OrderByDescending(i => Math.Abs(vector[i])).Take(k))
                        expected[index] = vector[index];
                    Assert.Equal(expected, RoundTrip(codec, Compressor.TopK(k).CreateCodec<float>(VectorLayout.Flat(length)), vector, 0));
                }
            }
        });

    [Theory]
    [MemberData(nameof(Names))]
    public void Both_ends_see_the_same_and_the_error_is_no_larger_than_the_input(string name)
    {
        foreach (bool off in new[] { false, true })
        {
            Toys.WithoutSimd(off, () => CheckContraction<float>(Named(name)));
            Toys.WithoutSimd(off, () => CheckContraction<double>(Named(name)));
        }
    }

    [Theory]
    [MemberData(nameof(Names))]
    public void Error_feedback_delivers_the_whole_vector(string name)
    {
        var layout = new VectorLayout([new(6, 7), new(1, 5)]);
        var codec = Named(name).CreateCodec<double>(layout);
        var random = new Random(2);
        double[] residual = [.. Enumerable.Range(0, layout.Length).Select(_ => random.NextDouble() - 0.5)];

        for (ulong round = 0; round < 3000; round++)
        {
            codec.Encode(residual, round);
            codec.AddTo(residual, -1);
        }

        Assert.InRange(residual.Max(Math.Abs), 0, name == "sign" ? 1e-2 : 1e-9);
    }

    [Theory]
    [MemberData(nameof(Names))]
    public void A_mangled_message_is_refused_or_decodes_to_finite_numbers(string name)
    {
        var random = new Random(3);
        var layout = new VectorLayout([new(20, 17), new(1, 9)]);
        Codec<float> sender = Named(name).CreateCodec<float>(layout),
            receiver = Named(name).CreateCodec<float>(layout);
        int refused = 0;
        for (int trial = 0; trial < 1500; trial++)
        {
            sender.Encode(Vector<float>(random, layout.Length), (ulong)trial);
            float[] target = new float[layout.Length];
            if (receiver.TryRead(Fuzz.Mangle(sender.Message.ToArray(), random)))
                receiver.AddTo(target, 1);
            else
                refused++;
            Assert.True(Array.TrueForAll(target, float.IsFinite));
        }

        Assert.InRange(refused, 100, 1500);
    }

    [Fact]
    public void Indices_survive_coding_at_any_density_and_length()
    {
        var random = new Random(4);
        for (int trial = 0; trial < 500; trial++)
        {
            int length = trial % 5 == 0 ? VectorLayout.MaxLength : 1 << random.Next(1, 27);
            int[] indices =
            [
                .. Enumerable
                    .Range(0, random.Next(60))
                    .Select(_ => random.Next(2) == 0 ? random.Next(Math.Min(length, 40)) : random.Next(length))
                    .Append(length - 1)
                    .Distinct()
                    .Order(),
            ];
            var bytes = new ByteBuffer();
            int[] decoded = new int[indices.Length];

            IndexCoding.Write(indices, bytes);

            Assert.InRange(bytes.Length, 1, IndexCoding.MaxBytes(indices.Length, length));
            Assert.True(IndexCoding.TryRead(bytes.Span, decoded, length));
            Assert.Equal(indices, decoded);
            Assert.False(IndexCoding.TryRead(bytes.Span, decoded, length - 1));
        }
    }

    [Fact]
    public void An_index_costs_within_a_bit_of_its_entropy()
    {
        var random = new Random(5);
        float[] vector = [.. Enumerable.Range(0, 100_000).Select(_ => random.NextSingle())];
        double entropy = -(0.01 * Math.Log2(0.01) + 0.99 * Math.Log2(0.99)) / 0.01;

        int bytes = Compressor.TopK(0.01).Encode<float>(vector, 0, new byte[20_000]);

        Assert.InRange((bytes - 1000 * sizeof(float)) * 8 / 1000.0, entropy - 0.1, entropy + 1);
    }

    [Fact]
    public void Rand_k_sends_a_seed_and_picks_uniformly()
    {
        var compressor = Compressor.RandK(3);
        double[] ones = [.. Enumerable.Repeat(1.0, 10)],
            picks = new double[10];
        byte[] message = new byte[100];

        for (ulong seed = 0; seed < 5000; seed++)
        {
            Assert.Equal(sizeof(uint) + 3 * sizeof(double), compressor.Encode<double>(ones, seed, message));
            compressor.Decode<double>(message.AsSpan(0, 28), picks);
        }

        Assert.Equal(15_000, picks.Sum());
        Assert.All(picks, count => Assert.InRange(count, 1380, 1620));
    }

    [Fact]
    public void Sign_is_the_mean_magnitude_with_each_sign()
    {
        var layout = VectorLayout.Flat(4);
        Assert.Equal(
            [2.5, -2.5, 2.5, -2.5],
            RoundTrip(Compressor.Sign.CreateCodec<double>(layout), Compressor.Sign.CreateCodec<double>(layout), [1, -2, 3, -4], 0)
        );
    }

    [Fact]
    public void Low_rank_converges_to_the_truncated_singular_value_decomposition()
    {
        using var scope = torch.NewDisposeScope();
        using var generator = new torch.Generator(6);
        var matrix = torch.randn([30, 20], ScalarType.Float64, generator: generator);
        var layout = new VectorLayout([new(30, 20)]);
        Codec<double> sender = Compressor.LowRank(2).CreateCodec<double>(layout),
            receiver = Compressor.LowRank(2).CreateCodec<double>(layout);

        double[] errors =
        [
            .. Enumerable
                .Range(0, 100)
                .Select(round =>
                    (matrix.flatten() - torch.tensor(RoundTrip(sender, receiver, matrix.Values(), (ulong)round))).norm().ToDouble()
                ),
        ];

        Assert.Equal(torch.linalg.svdvals(matrix).narrow(0, 2, 18).norm().ToDouble(), errors[^1], 0.01);
        Assert.True(errors[0] > errors[^1] + 0.1);
    }

    [Fact]
    public void A_users_compressor_trains_like_the_built_in_one_that_it_copies()
    {
        using var shards = Toys.Shards(3);
        using var theirs = Simulation.Train(
            () => Toys.Mlp(),
            Losses.CrossEntropy,
            shards,
            new() { Compressor = new Verbatim(), Rounds = 20 }
        );
        using var ours = Simulation.Train(
            () => Toys.Mlp(),
            Losses.CrossEntropy,
            shards,
            new() { Compressor = Compressor.None, Rounds = 20 }
        );

        Assert.Equal(ours.Model.Weights(), theirs.Model.Weights());
    }

    [Fact]
    public void Settings_out_of_range_are_refused()
    {
        Toys.Says<ArgumentOutOfRangeException>("share must be in (0, 1]", () => Compressor.TopK(1.5));
        Toys.Says<ArgumentOutOfRangeException>("count must be at least 1", () => Compressor.RandK(0));
        Toys.Says<ArgumentOutOfRangeException>("bits must be in [2, 16]", () => Compressor.Quantize(1));
    }

    private static Compressor Named(string name) => All.Single(compressor => compressor.Name == name);

    private static void CheckContraction<T>(Compressor compressor)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        var random = new Random(7);
        for (int trial = 0; trial < 40; trial++)
        {
            var layout = new VectorLayout([new(random.Next(1, 50), random.Next(1, 50)), new(1, random.Next(1, 9))]);
            T[] vector = Vector<T>(random, layout.Length),
                decoded = RoundTrip(compressor.CreateCodec<T>(layout), compressor.CreateCodec<T>(layout), vector, (ulong)trial);
            double error = vector.Zip(decoded, (left, right) => Math.Pow(double.CreateTruncating(left - right), 2)).Sum();
            Assert.InRange(error, 0, vector.Sum(value => Math.Pow(double.CreateTruncating(value), 2)) * (1 + 1e-5));
        }
    }

    private static T[] RoundTrip<T>(Codec<T> sender, Codec<T> receiver, T[] vector, ulong seed)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        T[] sent = new T[vector.Length],
            received = new T[vector.Length];
        sender.Encode(vector, seed);
        sender.AddTo(sent, T.One);
        Assert.True(receiver.TryRead(sender.Message.ToArray()));
        receiver.AddTo(received, T.One);
        Assert.True(sent.AsSpan().SequenceEqual(received));
        return received;
    }

    /// <summary>Uniform, heavy-tailed, full of ties, constant, zero, ascending or mostly zero, at any scale.</summary>
    private static T[] Vector<T>(Random random, int length)
        where T : IFloatingPointIeee754<T>
    {
        var (kind, scale) = (random.Next(7), Math.Pow(10, random.Next(-8, 5)));
        return
        [
            .. Enumerable
                .Range(0, length)
                .Select(i =>
                    T.CreateTruncating(
                        scale
                            * kind switch
                            {
                                0 => random.NextDouble() - 0.5,
                                1 => Math.Tan(3.14 * (random.NextDouble() - 0.5)),
                                2 => random.Next(-2, 3),
                                3 => -1,
                                4 => 0,
                                5 => i,
                                _ => random.Next(50) == 0 ? random.NextDouble() : 0,
                            }
                    )
                ),
        ];
    }

    private sealed class Verbatim : Compressor
    {
        public override string Name => "verbatim";

        public override long MaxBytes<T>(int length) => (long)length * Marshal.SizeOf<T>();

        public override int Encode<T>(ReadOnlySpan<T> vector, ulong seed, Span<byte> message)
        {
            MemoryMarshal.AsBytes(vector).CopyTo(message);
            return message.Length;
        }

        public override void Decode<T>(ReadOnlySpan<byte> message, Span<T> vector) => message.CopyTo(MemoryMarshal.AsBytes(vector));
    }
}
