using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Security.Cryptography;

namespace TorchAdmm;

/// <summary>All the randomness that privacy rests on. It comes from the system's cryptographic generator, and never from a seed.</summary>
internal static class SecretRandom
{
    /// <summary>
    /// A noisy number is rounded to this share of the noise's deviation. The last bits of a floating-point sum could tell what was added
    /// to the noise, and the rounding adds a ten-millionth to the variance.
    /// </summary>
    private const float Grain = 1f / 1024;

    private const int Block = 4096;

    public static long NextSeed() => (long)(NextBits() >> 1);

    /// <summary>Each of so many rows with the given chance, in order.</summary>
    public static long[] Sample(int rows, double rate)
    {
        List<long> sample = [];
        Span<ulong> bits = stackalloc ulong[64];
        double logOfMiss = Math.Log(1 - rate);

        // The gap to the next row that is taken has a geometric distribution.
        double row = -1;
        while (true)
        {
            RandomNumberGenerator.Fill(MemoryMarshal.AsBytes(bits));
            foreach (ulong word in bits)
            {
                double uniform = ((word >> 11) + 0.5) / (1L << 53);
                row += 1 + Math.Floor(Math.Log(uniform) / logOfMiss);
                if (row >= rows)
                    return [.. sample];
                sample.Add((long)row);
            }
        }
    }

    /// <summary>Returns some numbers with Gaussian noise of this deviation on each.</summary>
    public static double[] WithNoise(IReadOnlyList<double> values, double deviation)
    {
        float[] noise = new float[values.Count];
        AddNoise(noise, deviation: 1, scale: 1);
        return [.. values.Zip(noise, (value, added) => (Math.Round(value / deviation / Grain) * Grain + added) * deviation)];
    }

    /// <summary>Adds Gaussian noise of this deviation to each element of a tensor, and then multiplies it by the scale.</summary>
    public static unsafe void AddNoise(Tensor tensor, double deviation, double scale)
    {
        using var scope = torch.NewDisposeScope();
        bool isInPlace = tensor.IsArrayOf(ScalarType.Float32);
        var floats = isInPlace ? tensor : tensor.to(ScalarType.Float32, torch.CPU).contiguous();
        AddNoise(new Span<float>(floats.Address(), checked((int)floats.numel())), deviation, scale);
        if (!isInPlace)
            tensor.copy_(floats);
    }

    [MethodImpl(Kernel.Hot)]
    private static void AddNoise(Span<float> values, double deviation, double scale)
    {
        int lanes = Vector<float>.Count;
        var toGrains = new Vector<float>((float)(1 / (deviation * Grain)));
        var fromGrains = new Vector<float>((float)(deviation * Grain * scale));
        Span<uint> bits = stackalloc uint[Block];
        Span<float> block = stackalloc float[Block];
        for (; !values.IsEmpty; values = values[Math.Min(Block, values.Length)..])
        {
            int count = Math.Min(Block, values.Length);
            int padded = (count + 2 * lanes - 1) / (2 * lanes) * (2 * lanes);
            RandomNumberGenerator.Fill(MemoryMarshal.AsBytes(bits[..padded]));
            values[..count].CopyTo(block);
            var words = MemoryMarshal.Cast<uint, Vector<uint>>(bits[..padded]);
            var numbers = MemoryMarshal.Cast<float, Vector<float>>(block[..padded]);
            for (int i = 0; i < words.Length; i += 2)
            {
                var (first, second) = BoxMuller(words[i], words[i + 1]);
                numbers[i] = Vector.Round(numbers[i] * toGrains + first / Grain) * fromGrains;
                numbers[i + 1] = Vector.Round(numbers[i + 1] * toGrains + second / Grain) * fromGrains;
            }

            block[..count].CopyTo(values);
        }
    }

    /// <summary>Two standard normal numbers from 64 bits. The radius has 40 of them, so that the tails reach 7.5 deviations.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static (Vector<float>, Vector<float>) BoxMuller(Vector<uint> first, Vector<uint> second)
    {
        static Vector<float> Floats(Vector<uint> words) => Vector.ConvertToSingle(Vector.AsVectorInt32(words));
        var lowBits = ((first & new Vector<uint>(0xff)) << 8) | (second & new Vector<uint>(0xff));
        var uniform = (Floats(first >> 8) + (Floats(lowBits) + new Vector<float>(0.5f)) / (1 << 16)) / (1 << 24);
        var radius = Vector.SquareRoot(Vector.Log(uniform) * -2f);
        var (sine, cosine) = Vector.SinCos(Floats(second >> 8) * (MathF.Tau / (1 << 24)));
        return (radius * sine, radius * cosine);
    }

    private static ulong NextBits() => BitConverter.ToUInt64(RandomNumberGenerator.GetBytes(sizeof(ulong)));
}
