namespace TorchAdmm;

/// <summary>The memory that an agent needs beyond its weights and gradients, known before any is allocated.</summary>
internal static class MemoryEstimate
{
    public static double OfAgent(AdmmOptions resolved, ParameterTable table, int degree)
    {
        int length = table.Layout.Length;
        int size = table.IsDouble ? sizeof(double) : sizeof(float);
        var compressor = resolved.Compressor!;
        var need = resolved.Rule.Memory(resolved, degree);
        double modelBytes = (double)length * size;
        double damping = size * NumbersOfDamping(resolved, table.Layout, degree);
        double message = table.IsDouble
            ? compressor.CreateCodec<double>(table.Layout).MaxBytes
            : compressor.CreateCodec<float>(table.Layout).MaxBytes;
        double entries = compressor is SparseCompressor sparse ? (double)sparse.Budget.For(length) * (sizeof(int) + size) : 0;

        // A message stands in the codec, the outbox and two rounds of frames, and tolerant links keep a few more.
        double stream =
            ((resolved.FaultTolerance is null ? 3 : 8) + 2 * (resolved.Lag ?? 1)) * message
            + (compressor is BuiltInCompressor ? 3 * entries : modelBytes);
        return need.ModelSizes * modelBytes + damping + need.Streams * stream + need.KeptMessages * message + need.KeptEntryLists * entries;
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

    // Shared directions are kept as an agent's weights are, and three more times over. Damping a step needs the weights' movement.
    private static double NumbersOfDamping(AdmmOptions resolved, VectorLayout layout, int degree)
    {
        if (resolved.AdaptsToTheRun)
            return (2.0 * degree + 5) * new DirectionLayout(layout, resolved.DampedDirections).Length;
        return resolved is { TakesLocalSteps: true, DampedDirections: > 0 } ? layout.Length : 0;
    }
}
