using System.Numerics;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>
/// The paper's C: turns a vector into a short message. Derive from it to add your own. It must keep no state, since agents share
/// it across threads, and must leave an error smaller than its input; error feedback sends the rest later.
/// </summary>
public abstract class Compressor
{
    /// <summary>Sends every number exactly.</summary>
    public static Compressor None { get; } = new NoCompressor();

    /// <summary>Sends one bit a number, and the mean magnitude of each 1,024.</summary>
    public static Compressor Sign { get; } = new SignCompressor();

    /// <summary>Names the method and all its settings. Agents whose names differ refuse to train together.</summary>
    public abstract string Name { get; }

    /// <summary>
    /// Sends the <paramref name="count"/> numbers of largest magnitude. Ties go to the lower index, and zeros are left out.
    /// </summary>
    public static Compressor TopK(int count, ValuePrecision values = ValuePrecision.Exact) => new TopKCompressor(Budget.Of(count), values);

    /// <summary>Sends the largest numbers, as a share in (0, 1] of all, rounded up.</summary>
    public static Compressor TopK(double share, ValuePrecision values = ValuePrecision.Exact) =>
        new TopKCompressor(Budget.Of(share), values);

    /// <summary>Sends <paramref name="count"/> numbers picked at random, unscaled, with the seed that picked them.</summary>
    public static Compressor RandK(int count, ValuePrecision values = ValuePrecision.Exact) =>
        new RandKCompressor(Budget.Of(count), values);

    /// <summary>Sends numbers picked at random, as a share in (0, 1] of all, rounded up.</summary>
    public static Compressor RandK(double share, ValuePrecision values = ValuePrecision.Exact) =>
        new RandKCompressor(Budget.Of(share), values);

    /// <summary>Rounds every number at random to 2 to 16 <paramref name="bits"/>, sign included.</summary>
    public static Compressor Quantize(int bits) => new QuantizeCompressor(bits);

    /// <summary>Sends each weight matrix as a product of the given rank, from 1 to 256, and other parameters whole.</summary>
    public static Compressor LowRank(int rank) => new LowRankCompressor(rank);

    /// <summary>The longest message for a vector of this length. Longer ones are refused unread.</summary>
    /// <typeparam name="T"><see cref="float"/> or <see cref="double"/>.</typeparam>
    public abstract long MaxBytes<T>(int length)
        where T : unmanaged, IFloatingPointIeee754<T>;

    /// <summary>Writes the message for a vector and returns its length.</summary>
    /// <param name="vector">The numbers to compress, all finite.</param>
    /// <param name="seed">The source of any randomness. It differs by run, agent, link and round.</param>
    /// <param name="message">Room for <see cref="MaxBytes"/>.</param>
    public abstract int Encode<T>(ReadOnlySpan<T> vector, ulong seed, Span<byte> message)
        where T : unmanaged, IFloatingPointIeee754<T>;

    /// <summary>Writes what a message stands for into a vector of zeros. Throw on a malformed message, and it is discarded.</summary>
    public abstract void Decode<T>(ReadOnlySpan<byte> message, Span<T> vector)
        where T : unmanaged, IFloatingPointIeee754<T>;

    /// <inheritdoc/>
    public sealed override string ToString() => Name;

    /// <summary>
    /// Whether a message is the vector's projection on something, as a mean magnitude or a low rank is. Then it is never longer than the
    /// vector. One that is rounded to the nearest level may be.
    /// </summary>
    internal virtual bool Projects => false;

    internal virtual Codec<T> CreateCodec<T>(VectorLayout layout)
        where T : unmanaged, IFloatingPointIeee754<T> => new CustomCodec<T>(this, layout.Length);

    /// <summary>Roughly the share of a typical vector that one message conveys, from which defaults are chosen.</summary>
    internal virtual double Fidelity(VectorLayout layout) => Math.Clamp(MaxBytes<float>(layout.Length) / (4.0 * layout.Length), 1e-4, 1);

    /// <summary>The usual size of a message of floats.</summary>
    internal virtual double TypicalBytes(VectorLayout layout) => CreateCodec<float>(layout).MaxBytes;
}

/// <summary>How many numbers a sparse message carries.</summary>
internal readonly record struct Budget(int Count, double Share)
{
    public static Budget Of(int count)
    {
        Require.AtLeast(count, 1);
        return new(count, 0);
    }

    public static Budget Of(double share)
    {
        Require.AboveZeroUpToOne(share);
        return new(0, share);
    }

    // The small factor keeps 7% of 100, which is 7.000000000000001, from rounding up to 8.
    public int For(int length) => Math.Min(length, Count > 0 ? Count : (int)Math.Ceiling(Share * length * (1 - 1e-12)));

    public override string ToString() => Count > 0 ? Invariant($"{Count}") : Invariant($"{Share * 100:G12}%");
}
