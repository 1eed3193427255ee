using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Ring all-reduce. The vector is cut into one chunk an agent. Each chunk goes once around the ring to be summed and once more to
/// be shared, so an agent sends 2 (N − 1) / N vectors, and all end with the same bits.
/// </summary>
/// <param name="setup">The agent.</param>
/// <param name="inSixteenBits">Whether the numbers travel as bfloat16.</param>
internal sealed class RingSum<T>(RuleSetup setup, bool inSixteenBits)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly Ring _ring = new(setup);
    private int _lastStage;

    /// <summary>The agent's own term before stage 0, and the sum once the last stage's message has been received.</summary>
    public AlignedVector<T> Vector { get; } = new(setup.Layout.Length);

    public int Stages => 2 * _ring.Agents - 2;

    private int BytesANumber => inSixteenBits ? sizeof(ushort) : Unsafe.SizeOf<T>();

    private T[] Widened => field ??= new T[Vector.Length / _ring.Agents + 1];

    public static long MaxBytes(RuleSetup setup, bool inSixteenBits) =>
        (setup.Layout.Length / setup.Topology.Agents + 1L) * (inSixteenBits ? sizeof(ushort) : Unsafe.SizeOf<T>());

    public void Send(int stage, List<ByteBuffer> messages)
    {
        _lastStage = stage;
        var chunk = Chunk(_ring.Before(stage));
        var message = messages[_ring.ToNext];
        if (!inSixteenBits)
        {
            message.Append(MemoryMarshal.AsBytes(chunk));
            return;
        }

        // The sender keeps the rounded numbers too, or it alone would end with others.
        var narrow = MemoryMarshal.Cast<byte, ushort>(message.GetSpan(chunk.Length * sizeof(ushort)))[..chunk.Length];
        Bfloat16.Round<T>(chunk, narrow);
        Bfloat16.Widen(narrow, chunk);
        message.Advance(chunk.Length * sizeof(ushort));
    }

    public bool TryReceive(int link, ReadOnlySpan<byte> message)
    {
        if (link != _ring.FromPrevious)
            return message.IsEmpty;

        var chunk = Chunk(_ring.Before(1 + _lastStage));
        if (message.Length != (long)chunk.Length * BytesANumber)
            return false;
        var arrived = inSixteenBits ? Widened.AsSpan(0, chunk.Length) : MemoryMarshal.Cast<byte, T>(message);
        if (inSixteenBits)
            Bfloat16.Widen(MemoryMarshal.Cast<byte, ushort>(message), Widened.AsSpan(0, chunk.Length));
        if (!VectorMath.IsFinite(arrived))
            return false;
        if (_lastStage < _ring.Agents - 1)
            chunk.AddScaled(T.One, arrived);
        else
            arrived.CopyTo(chunk);
        return true;
    }

    private Span<T> Chunk(long number) =>
        Vector.Span[(int)(Vector.Length * number / _ring.Agents)..(int)(Vector.Length * (number + 1) / _ring.Agents)];
}
