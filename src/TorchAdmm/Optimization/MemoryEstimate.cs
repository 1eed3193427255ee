namespace TorchAdmm;

/// <summary>The memory that an agent needs beyond its weights and gradients, known before any is allocated.</summary>
internal static class MemoryEstimate
{
    public static double OfAgent(AdmmOptions resolved, ParameterTable table, int degree)
    {
        int length = table.Layout.Length,
            size = table.IsDouble ? sizeof(double) : sizeof(float);
        var compressor = resolved.Compressor!;
        double vectors = resolved.Algorithm switch
        {
            _ when resolved.TracksSteps() => (resolved.HalfPrecisionLinks ? 1.0 : 2.0) * degree
                + (resolved.HalfPrecisionLinks && compressor is not TopKCompressor ? 3 : 2)
                + (resolved.FaultTolerance is null ? 0 : 1),
            Algorithm.FedAvg => 2,
            Algorithm.DiLoCo => 3,
            Algorithm.SparseLoCo => 3.5,
            Algorithm.Catg or Algorithm.Atg => (resolved.HalfPrecisionLinks ? 3.0 : 6.0) * degree + (compressor is TopKCompressor ? 2 : 3),
            Algorithm.AllReduce => 3,
            Algorithm.Choco => 4,
            Algorithm.Beer => 7,
            _ => 9,
        };

        vectors += resolved.TakesLocalSteps() && resolved.DampedDirections > 0 ? 1 : 0;

        // A message stands in the codec, the outbox and two rounds of frames, and tolerant links keep a few more.
        long message = (
            table.IsDouble ? compressor.CreateCodec<double>(table.Layout).MaxBytes : compressor.CreateCodec<float>(table.Layout).MaxBytes
        );
        double perStream =
            ((resolved.FaultTolerance is null ? 3.0 : 8.0) + 2 * (resolved.Lag ?? 1)) * message
            + compressor switch
            {
                SparseCompressor sparse => (resolved.TracksSteps() ? 4.0 : 3.0) * sparse.Budget.For(length) * (sizeof(int) + size),
                BuiltInCompressor => 0,
                _ => (double)length * size,
            };
        double messages = resolved.Algorithm switch
        {
            Algorithm.SparseLoCo => perStream + (double)resolved.Topology!.Agents * message,
            _ when resolved.Algorithm.NeedsRing() => 0,
            _ => (resolved.TracksSteps() ? 1 : 2) * degree * perStream,
        };
        return vectors * length * size + messages;
    }

    public static void RequireFit(double bytes, string what)
    {
        if (bytes > ByteSize.Available)
        {
            throw new InsufficientMemoryException(
                $"{what} needs about {ByteSize.Format(bytes)}, and this machine allows {ByteSize.Format(ByteSize.Available)}. "
                    + "Use fewer agents on it, a graph with fewer neighbours, or a smaller model."
            );
        }
    }
}
