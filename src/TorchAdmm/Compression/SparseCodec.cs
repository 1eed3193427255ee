using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>A compressor that sends some of a vector's entries.</summary>
internal abstract class SparseCompressor : BuiltInCompressor
{
    protected SparseCompressor(string kind, Budget budget, ValuePrecision values)
    {
        Require.Defined(values);
        Budget = budget;
        Values = values;
        Name =
            values == ValuePrecision.Exact
                ? $"{kind}:{budget}"
                : $"{kind}:{budget} in {(int)values} {(values == ValuePrecision.Bits1 ? "bit" : "bits")}";
    }

    public override string Name { get; }

    public Budget Budget { get; }

    public ValuePrecision Values { get; }

    internal override bool Projects => Values is ValuePrecision.Bits1 or ValuePrecision.Bits2;

    internal override double TypicalBytes(VectorLayout layout)
    {
        double count = Budget.For(layout.Length);
        return count * (IndexBits(meanGap: layout.Length / count) + (Values == ValuePrecision.Exact ? 32 : (int)Values)) / 8;
    }

    internal override double Fidelity(VectorLayout layout) => (double)Budget.For(layout.Length) / layout.Length;

    /// <summary>What it takes to say where an entry belongs.</summary>
    protected virtual double IndexBits(double meanGap) => 0;
}

/// <summary>Entries of a vector, in ascending order of index.</summary>
internal sealed class SparseEntries<T>
    where T : unmanaged
{
    private int[] _indices = [];
    private T[] _values = [];

    public int Count { get; set; }

    public Span<int> Indices => _indices.AsSpan(0, Count);

    public Span<T> Values => _values.AsSpan(0, Count);

    /// <summary>The whole arrays, grown if they hold fewer than <paramref name="capacity"/> entries.</summary>
    public (int[] Indices, T[] Values) Reserve(int capacity)
    {
        if (capacity > _indices.Length)
        {
            Array.Resize(ref _indices, capacity);
            Array.Resize(ref _values, capacity);
        }

        return (_indices, _values);
    }

    public void Resize(int count)
    {
        Reserve(count);
        Count = count;
    }
}

/// <summary>A codec whose current message is a list of entries.</summary>
internal abstract class SparseCodec<T>(int length) : Codec<T>(length)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>Where the current message's entries belong.</summary>
    public ReadOnlySpan<int> Indices => Entries.Indices;

    /// <summary>Its entries as decoded. Changing them leaves its bytes as they are.</summary>
    public Span<T> Values => Entries.Values;

    protected SparseEntries<T> Entries { get; set; } = new();

    public sealed override void AddTo(Span<T> target, T scale) => AddToStored(target, scale);

    /// <summary>As <see cref="AddTo"/>, for a target that may be kept in 16 bits.</summary>
    [MethodImpl(Kernel.Hot)]
    public unsafe void AddToStored<TState>(Span<TState> target, T scale)
        where TState : unmanaged
    {
        // In a large model nearly every entry misses the cache, so the misses are started early and overlap.
        const int Ahead = 48;
        var indices = Entries.Indices;
        var values = Entries.Values;
        fixed (TState* first = target)
        {
            for (int i = 0; i < indices.Length; i++)
            {
                if (i + Ahead < indices.Length)
                    Simd.Prefetch(first + indices[i + Ahead]);
                ref var entry = ref target[indices[i]];
                entry = Stored.Round<T, TState>(Stored.Load<T, TState>(entry) + scale * values[i]);
            }
        }
    }

    public void CopyTo(SparseEntries<T> copy)
    {
        copy.Resize(Entries.Count);
        Entries.Indices.CopyTo(copy.Indices);
        Entries.Values.CopyTo(copy.Values);
    }

    public sealed override void AddNoiseTo(Span<T> target, double deviation, RandomStream random)
    {
        foreach (int index in Entries.Indices)
            target[index] += T.CreateTruncating(deviation * random.NextGaussian());
    }

    /// <summary>Zeroes the entries that the current message carries, so that adding it overwrites them.</summary>
    public void ClearIn<TState>(Span<TState> target)
        where TState : unmanaged
    {
        foreach (int index in Entries.Indices)
            target[index] = default;
    }

    /// <summary>Turns the differences just encoded into new values, by adding what they are differences from.</summary>
    public void Rebase<TState>(ReadOnlySpan<TState> baseline)
        where TState : unmanaged
    {
        for (int i = 0; i < Entries.Count; i++)
            Entries.Values[i] += Stored.Load<T, TState>(baseline[Entries.Indices[i]]);
        WriteEntriesAfresh();
    }

    protected void WriteEntriesAfresh()
    {
        Output.Clear();
        WriteEntries();
        Publish();
    }

    protected abstract void WriteEntries();
}
