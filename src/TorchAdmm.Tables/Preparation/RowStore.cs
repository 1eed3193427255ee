using System.Runtime.CompilerServices;

namespace TorchAdmm.Tables;

/// <summary>Encodes a table's rows into data sets, in one pass.</summary>
internal static class RowStore
{
    /// <param name="reader">At the start of the table.</param>
    /// <param name="rows">How many it will give.</param>
    /// <param name="parts">The rows of each data set, in order.</param>
    /// <param name="schema">How to encode them.</param>
    /// <param name="request">Their type.</param>
    public static List<Dataset> Fill(RowReader reader, int rows, List<int[]> parts, TableSchema schema, DataRequest request)
    {
        RequireRoom(parts.Sum(part => (double)part.Length), schema, request.DataType);
        var destinations = new (int Part, int Place)?[rows];
        foreach (var (part, members) in parts.Index())
        {
            foreach (var (place, row) in members.Index())
                destinations[row] = (part, place);
        }

        using var scope = torch.NewDisposeScope();
        var dense = schema.IsSparse ? null : parts.ConvertAll(part => torch.empty([part.Length, schema.Inputs], request.DataType));
        nint[] addresses = [.. dense?.Select(AddressOf) ?? []];
        var sparse = schema.IsSparse
            ? new SparseRows(schema.Inputs, request.DataType, parts.Sum(part => part.Length) * schema.Features.Count)
            : null;
        var sparseRowsOf = sparse is null ? [] : parts.ConvertAll(part => new long[part.Length]);
        var labels = parts.ConvertAll(part => new double[part.Length]);

        // Under privacy the schema is rough, and most columns have some value beyond it.
        var encoder = new RowEncoder(schema, request.Ledger is null ? request.Note : _ => { });
        double[] inputs = new double[schema.Inputs];
        foreach (var destination in destinations)
        {
            if (!reader.Next())
                throw new InvalidDataException("The table changed while it was being read. Try again.");
            if (destination is not var (part, place))
                continue;
            labels[part][place] = encoder.EncodeLabel(reader);
            if (sparse is null)
            {
                encoder.EncodeFeatures(reader, inputs);
                Store(inputs, addresses[part], place, request.DataType);
            }
            else
            {
                sparseRowsOf[part][place] = sparse.Rows;
                encoder.EncodeFeatures(reader, sparse);
            }
        }

        encoder.NoteLimited();
        return
        [
            .. labels
                .Select(values => torch.tensor(values).to(schema.Classes is null ? request.DataType : ScalarType.Int64))
                .Select((y, part) => sparse is null ? new Dataset(dense![part], y) : new(sparse.Subset(sparseRowsOf[part]), y)),
        ];
    }

    // Rows land all over the matrices, and with small pages nearly every one would be a page fault or a miss in the TLB.
    private static unsafe nint AddressOf(Tensor matrix)
    {
        HugePages.Advise(matrix.Address(), matrix.numel() * matrix.element_size());
        return (nint)matrix.Address();
    }

    // Going through the tensor would cost several native calls a row, more than parsing it does.
    [MethodImpl(Kernel.Hot)]
    private static unsafe void Store(ReadOnlySpan<double> inputs, nint matrix, long row, ScalarType type)
    {
        if (type == ScalarType.Float64)
            inputs.CopyTo(new((double*)matrix + row * inputs.Length, inputs.Length));
        else
            System.Numerics.Tensors.TensorPrimitives.ConvertTruncating(
                inputs,
                new Span<float>((float*)matrix + row * inputs.Length, inputs.Length)
            );
    }

    // The rows stand twice while they are dealt, or while validation rows are set aside.
    private static void RequireRoom(double rows, TableSchema schema, ScalarType type)
    {
        double entries = rows * (schema.IsSparse ? schema.Features.Count : schema.Inputs);
        double bytes = 2 * entries * (schema.IsSparse ? SparseRows.BytesAnEntry : type.ElementSize());
        if (bytes > ByteSize.Available || (schema.IsSparse && entries > Array.MaxLength))
            throw new InsufficientMemoryException(
                $"{rows:N0} encoded rows need {ByteSize.Format(bytes)}, and this machine allows {ByteSize.Format(ByteSize.Available)}. {schema.Widest()}"
            );
    }
}
