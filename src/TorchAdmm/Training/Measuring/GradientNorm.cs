using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>The norm of the sum of the agents' gradients.</summary>
internal static class GradientNorm
{
    /// <summary>A gradient of so many numbers costs too little to be worth estimating.</summary>
    private const int AlwaysExact = 8192;

    /// <param name="read">Gives this process's part of the sum.</param>
    /// <param name="length">Its length.</param>
    /// <param name="others">Those who hold the other parts, if any.</param>
    /// <param name="narrow">Whether numbers travel as floats.</param>
    /// <param name="mayEstimate">Whether an error of 3%, or 0.6% for a large model, is worth sending a thirtieth of the bytes or less.</param>
    public static double Of(PieceReader read, int length, Communicator? others, bool narrow, bool mayEstimate)
    {
        bool estimates = mayEstimate && others is { Agents: > 1 } && length > AlwaysExact;
        double[] buffer = new double[Math.Min(length, Communicator.Piece)];
        double[] sketch = new double[estimates ? Math.Clamp(length / 32, 512, 16_384) : 0];
        var random = RandomStream.For(2, Purpose.Averaging);
        double squares = 0;
        for (int start = 0; start < length; start += buffer.Length)
        {
            var piece = buffer.AsSpan(0, Math.Min(buffer.Length, length - start));
            read(start, piece);

            // Sums with random signs keep the norm, and are linear: gradients that cancel across the agents still do.
            for (int i = 0; i < piece.Length && estimates; i++)
                sketch[(start + i) % sketch.Length] += (long)random.NextBits() < 0 ? -piece[i] : piece[i];
            squares += estimates ? 0 : SquaresOfMean(piece, others, narrow);
        }

        return Math.Sqrt(estimates ? SquaresOfMean(sketch, others, narrow) : squares) * (others?.Agents ?? 1);
    }

    private static double SquaresOfMean(Span<double> own, Communicator? others, bool narrow)
    {
        others?.Mean(own, weight: 1, narrow);
        return TensorPrimitives.SumOfSquares<double>(own);
    }
}
