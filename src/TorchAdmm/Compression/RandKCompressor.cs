using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>The message is a 32-bit seed, from which both ends draw the indices, then the values.</summary>
internal sealed class RandKCompressor(Budget budget, ValuePrecision values) : SparseCompressor("rand", budget, values)
{
    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new RandKCodec<T>(layout.Length, Budget.For(layout.Length), Values);

    // A blind pick conveys less than the same number of largest entries.
    internal override double Fidelity(VectorLayout layout) => Math.Pow(base.Fidelity(layout), 1.5);

    private sealed class RandKCodec<T>(int length, int count, ValuePrecision precision) : SparseCodec<T>(length)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        private uint _seed;

        public override long MaxBytes => sizeof(uint) + ValueCoding<T>.Bytes(count, precision);

        private ulong[] Picked => field ??= new ulong[(Length + 63) / 64];

        protected override void Write(ReadOnlySpan<T> vector, ulong seed)
        {
            DrawIndices((uint)seed);
            var indices = Entries.Indices;
            var values = Entries.Values;
            for (int i = 0; i < indices.Length; i++)
                values[i] = vector[indices[i]];
            WriteEntries();
        }

        protected override void WriteEntries()
        {
            Output.AppendValue(_seed);
            ValueCoding<T>.Write(Entries.Values, precision, Output);
        }

        protected override bool Parse(ReadOnlySpan<byte> message)
        {
            if (message.Length != MaxBytes)
                return false;
            DrawIndices(MemoryMarshal.Read<uint>(message));
            return ValueCoding<T>.TryRead(message[sizeof(uint)..], Entries.Values, precision);
        }

        // Floyd's sampling without replacement. Reading the bit set back gives the indices in order.
        [MethodImpl(Kernel.Hot)]
        private void DrawIndices(uint seed)
        {
            _seed = seed;
            var random = new RandomStream(seed);
            ulong[] picked = Picked;
            for (int last = Length - count; last < Length; last++)
            {
                int pick = random.NextBelow(last + 1);
                pick = ((picked[pick >> 6] >> pick) & 1) == 0 ? pick : last;
                picked[pick >> 6] |= 1UL << pick;
            }

            Entries.Resize(count);
            var indices = Entries.Indices;
            for (int word = 0, next = 0; word < picked.Length; word++)
            {
                for (; picked[word] != 0; picked[word] &= picked[word] - 1)
                    indices[next++] = (word << 6) + BitOperations.TrailingZeroCount(picked[word]);
            }
        }
    }
}
