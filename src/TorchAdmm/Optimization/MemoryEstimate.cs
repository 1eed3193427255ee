namespace TorchAdmm;

/// <summary>The memory that an agent needs beyond its weights and gradients, known before any is allocated.</summary>
internal static class MemoryEstimate
{
    public static double OfAgent(AdmmOptions resolved, ParameterTable table, int degree)
    {
        int length = table.Layout.Length,
            size = table.IsDouble ? sizeof(double) : sizeof(float);
        var compressor = resolved.Compressor!;
        var need = resolved.Rule.Memory(resolved, degree);
        double modelBytes = (double)length * size,
            dampedMovement = resolved is { TakesLocalSteps: true, DampedDirections: > 0 } ? modelBytes : 0,
            message = table.IsDouble
                ? compressor.CreateCodec<double>(table.Layout).MaxBytes
                : compressor.CreateCodec<float>(table.Layout).MaxBytes,
            entries = compressor is SparseCompressor sparse ? (double)sparse.Budget.For(length) * (sizeof(int) + size) : 0;

        // A message stands in the codec, the outbox and two rounds of frames, and tolerant links keep a few more.
        double stream =
            ((resolved.FaultTolerance is null ? 3 : 8) + 2 * (resolved.Lag ?? 1)) * message
            + (compressor is BuiltInCompressor ? 3 * entries : modelBytes);
        return need.ModelSizes * modelBytes
            + dampedMovement
            + need.Streams * stream
            + need.KeptMessages * message
            + need.KeptEntryLists * entries;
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
