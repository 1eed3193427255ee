using System.Numerics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

internal sealed class TopKCompressor(Budget budget, ValuePrecision values) : SparseCompressor("top", budget, values)
{
    /// <summary>The most entries in one bit each that typically fit so many bytes. It is at least one, and at most three in five.</summary>
    public static TopKCompressor SignsWithin(double bytes, int length) =>
        (TopKCompressor)TopK(Math.Max(1, (int)(ShareWithin(bytes, length, valueBits: 1, most: 0.6) * length)), ValuePrecision.Bits1);

    /// <summary>The share of a vector's entries that typically fits so many bytes.</summary>
    public static double ShareWithin(double bytes, int length, int valueBits, double most)
    {
        // An index is shorter the more are sent, so the share is found by repeating the division.
        double share = most;
        for (int pass = 0; pass < 8; pass++)
            share = Math.Clamp(8 * bytes / length / (BitsOfGap(1 / share) + valueBits), 1.0 / VectorLayout.MaxLength, most);
        return share;
    }

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new TopKCodec<T>(layout.Length, Budget.For(layout.Length), Values);

    protected override double IndexBits(double meanGap) => BitsOfGap(meanGap);

    private static double BitsOfGap(double meanGap) => Math.Log2(meanGap) + 1.6;
}

/// <summary>The message is a 32-bit count, the values, then the indices.</summary>
internal sealed class TopKCodec<T> : SparseCodec<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly int _count;
    private readonly ValuePrecision _precision;

    public TopKCodec(int length, int count, ValuePrecision precision)
        : base(length)
    {
        _count = count;
        _precision = precision;
        Selector = new(length, count, Entries);
        MaxBytes = sizeof(int) + ValueCoding<T>.Bytes(count, precision) + IndexCoding.MaxBytes(count, length);
    }

    public override long MaxBytes { get; }

    /// <summary>A sweep can offer this the vector block by block, and so never store it.</summary>
    public TopKSelector<T> Selector { get; private set; }

    /// <summary>Gives up its own room for entries. From then on, only one of the two has a current message.</summary>
    public void BorrowFrom(TopKCodec<T> other)
    {
        Entries = other.Entries;
        Selector = new(Length, _count, other.Entries);
    }

    /// <summary>Encodes what was offered to <see cref="Selector"/>, or fails if that must be offered again.</summary>
    public bool TryEncodeOffered()
    {
        if (!Selector.TryFinish())
            return false;
        WriteEntriesAfresh();
        return true;
    }

    protected override void Write(ReadOnlySpan<T> vector, ulong seed)
    {
        do
        {
            Selector.Begin(parts: 1);
            Selector.Offer(part: 0, offset: 0, vector);
        } while (!Selector.TryFinish());
        WriteEntries();
    }

    protected override void WriteEntries()
    {
        Output.AppendValue(Entries.Count);
        ValueCoding<T>.Write(Entries.Values, _precision, Output);
        IndexCoding.Write(Entries.Indices, Output);
    }

    protected override bool Parse(ReadOnlySpan<byte> message)
    {
        if (!MemoryMarshal.TryRead(message, out int count) || (uint)count > _count)
            return false;
        long valuesEnd = sizeof(int) + ValueCoding<T>.Bytes(count, _precision);
        if (valuesEnd > message.Length)
            return false;

        Entries.Resize(count);
        return ValueCoding<T>.TryRead(message[sizeof(int)..(int)valuesEnd], Entries.Values, _precision)
            && IndexCoding.TryRead(message[(int)valuesEnd..], Entries.Indices, Length);
    }
}
