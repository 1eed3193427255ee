using System.Numerics;
using System.Numerics.Tensors;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// One step of power iteration on each weight matrix M, started from the last round's result, as in PowerSGD (Vogels et al. 2019).
/// The message holds an orthonormal P and Q = MᵀP column by column, or the matrix itself where that is no longer.
/// </summary>
internal sealed class LowRankCompressor : BuiltInCompressor
{
    private readonly int _rank;

    public LowRankCompressor(int rank)
    {
        Require.Between(rank, 1, 256);
        _rank = rank;
    }

    public override string Name => $"lowrank:{_rank}";

    internal override bool Projects => true;

    internal override Codec<T> CreateCodec<T>(VectorLayout layout) => new LowRankCodec<T>(layout, _rank);

    internal override double Fidelity(VectorLayout layout) => CreateCodec<float>(layout).MaxBytes / (4.0 * layout.Length);

    private sealed class LowRankCodec<T> : Codec<T>
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        private readonly Matrix[] _matrices;
        private readonly int _rank;

        /// <summary>The last message sent, whose Q starts the next iteration.</summary>
        private readonly T[] _factors;

        public LowRankCodec(VectorLayout layout, int rank)
            : base(layout.Length)
        {
            _rank = rank;
            _matrices = new Matrix[layout.Matrices.Count];
            int start = 0;
            int sent = 0;
            foreach (var (i, (rows, columns, _)) in layout.Matrices.Index())
            {
                long factored = (long)rank * (rows + columns);
                _matrices[i] = new(rows, columns, start, sent, Whole: factored >= rows * columns);
                start += rows * columns;
                sent += (int)Math.Min(factored, rows * columns);
            }

            _factors = new T[sent];
        }

        public override long MaxBytes => (long)_factors.Length * Unsafe.SizeOf<T>();

        public override void AddTo(Span<T> target, T scale)
        {
            var factors = MemoryMarshal.Cast<byte, T>(Message.Span);
            foreach (var matrix in _matrices)
            {
                if (matrix.Whole)
                {
                    target[matrix.All].AddScaled(scale, factors.Slice(matrix.SentAt, matrix.Rows * matrix.Columns));
                    continue;
                }

                for (int row = 0; row < matrix.Rows; row++)
                {
                    for (int k = 0; k < _rank; k++)
                        target[matrix.Row(row)].AddScaled(scale * factors[matrix.P(k)][row], factors[matrix.Q(k)]);
                }
            }
        }

        public override void Persist(StateArchive archive) => archive.Values(_factors.AsSpan());

        protected override void Write(ReadOnlySpan<T> vector, ulong seed)
        {
            var random = new RandomStream(seed);
            foreach (var matrix in _matrices)
            {
                if (matrix.Whole)
                    vector[matrix.All].CopyTo(_factors.AsSpan(matrix.SentAt));
                for (int k = 0; k < _rank && !matrix.Whole; k++)
                    Iterate(vector, matrix, k, ref random);
            }

            Output.Append(MemoryMarshal.AsBytes(_factors.AsSpan()));
        }

        // Bounded so that no product of two factors overflows.
        protected override bool Parse(ReadOnlySpan<byte> message) =>
            message.Length == MaxBytes && VectorMath.IsWithin(MemoryMarshal.Cast<byte, T>(message), T.CreateTruncating(1e18));

        private static bool TryNormalise(Span<T> column, T atLeast)
        {
            T largest = T.Abs(TensorPrimitives.MaxMagnitude<T>(column));
            if (largest <= atLeast)
                return false;
            TensorPrimitives.Divide(column, largest, column);
            TensorPrimitives.Divide(column, TensorPrimitives.Norm<T>(column), column);
            return true;
        }

        private void Iterate(ReadOnlySpan<T> vector, Matrix matrix, int k, ref RandomStream random)
        {
            Span<T> p = _factors.AsSpan(matrix.P(k));
            Span<T> q = _factors.AsSpan(matrix.Q(k));

            // A dash of noise starts the iteration, and lets it reach directions that the last round had none of.
            TryNormalise(q, T.Zero);
            double dash = 0.01 / Math.Sqrt(q.Length);
            foreach (ref var value in q)
                value += T.CreateTruncating(random.NextBetween(-dash, dash));
            for (int row = 0; row < matrix.Rows; row++)
                p[row] = TensorPrimitives.Dot(vector[matrix.Row(row)], q);

            // Twice, because once leaves rounding error that is far from orthogonal when the matrix has lower rank.
            bool independent = TryNormalise(p, T.Zero);
            for (int pass = 0; pass < 2 && independent; pass++)
            {
                for (int earlier = 0; earlier < k; earlier++)
                    p.AddScaled(-TensorPrimitives.Dot<T>(p, _factors.AsSpan(matrix.P(earlier))), _factors.AsSpan(matrix.P(earlier)));
                independent = TryNormalise(p, T.CreateTruncating(1e-6));
            }

            if (!independent)
                p.Clear();
            q.Clear();
            for (int row = 0; row < matrix.Rows; row++)
                q.AddScaled(p[row], vector[matrix.Row(row)]);
        }
    }

    private readonly record struct Matrix(int Rows, int Columns, int Start, int SentAt, bool Whole)
    {
        public Range All => Start..(Start + Rows * Columns);

        public Range Row(int row) => (Start + row * Columns)..(Start + (row + 1) * Columns);

        public Range P(int k) => (SentAt + k * (Rows + Columns))..(SentAt + k * (Rows + Columns) + Rows);

        public Range Q(int k) => P(k).End..P(k + 1).Start;
    }
}
