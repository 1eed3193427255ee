namespace TorchAdmm;

/// <summary>What a stream of random numbers is for. Streams with different purposes are independent.</summary>
internal enum Purpose
{
    Topology = 1,
    Compression = 2,
    Noise = 3,
    Faults = 4,
    Activity = 5,
    Synthetic = 6,
    Partition = 7,
    Batches = 8,
    Holdout = 9,
    Damping = 10,
    Averaging = 11,
    Model = 12,
    Validation = 13,
    Curvature = 14,
    Survey = 15,
    Screening = 16,
}

/// <summary>SplitMix64. A stream is a pure function of its keys, so neither threads nor checkpoints need to carry its state.</summary>
internal struct RandomStream(ulong state)
{
    private ulong _state = state;

    public static RandomStream For(int seed, Purpose purpose, long first = 0, long second = 0, long third = 0) =>
        new(Mix(Mix(Mix(Mix(Mix((ulong)seed) + (ulong)purpose) + (ulong)first) + (ulong)second) + (ulong)third));

    public ulong NextBits()
    {
        _state += 0x9e3779b97f4a7c15;
        return Mix(_state);
    }

    public int NextBelow(int bound) => (int)Math.BigMul(NextBits(), (ulong)bound, out _);

    /// <summary>Uniform in [0, 1).</summary>
    public double NextUnit() => (NextBits() >> 11) * (1.0 / (1UL << 53));

    public double NextBetween(double low, double high) => low + (high - low) * NextUnit();

    public double NextGaussian() => Math.Sqrt(-2 * Math.Log(1 - NextUnit())) * double.CosPi(2 * NextUnit());

    /// <summary>The logarithm of a Gamma(shape) draw, by Marsaglia and Tsang. The draw itself underflows for small shapes.</summary>
    public double NextLogGamma(double shape)
    {
        if (shape < 1)
            return NextLogGamma(shape + 1) + Math.Log(1 - NextUnit()) / Math.Max(shape, 1e-300);

        double d = Math.Min(shape, 1e12) - 1.0 / 3;
        while (true)
        {
            double x = NextGaussian();
            double v = Math.Pow(1 + x / Math.Sqrt(9 * d), 3);
            if (v > 0 && Math.Log(1 - NextUnit()) < x * x / 2 + d * (1 - v + Math.Log(v)))
                return Math.Log(d * v);
        }
    }

    public void Shuffle<T>(Span<T> items)
    {
        for (int i = items.Length - 1; i > 0; i--)
        {
            int j = NextBelow(i + 1);
            (items[i], items[j]) = (items[j], items[i]);
        }
    }

    public int[] Permutation(int count)
    {
        int[] order = [.. Enumerable.Range(0, count)];
        Shuffle(order.AsSpan());
        return order;
    }

    private static ulong Mix(ulong z)
    {
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
        z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
        return z ^ (z >> 31);
    }
}
