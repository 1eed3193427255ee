using System.IO.Hashing;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>A matrix of features that are mostly zero, kept as each row's entries in order of column.</summary>
/// <param name="width">The number of columns.</param>
/// <param name="type">The type of the tensors that it gives.</param>
/// <param name="capacity">How many entries to make room for.</param>
internal sealed class SparseRows(int width, ScalarType type, int capacity = 0)
{
    public const int BytesAnEntry = sizeof(int) + sizeof(double);

    private readonly List<int> _starts = [0];
    private readonly List<int> _columns = new(capacity);
    private readonly List<double> _values = new(capacity);

    public int Width => width;

    public ScalarType Type => type;

    public int Rows => _starts.Count - 1;

    public int Entries => _columns.Count;

    /// <summary>Whether rows of this width, with so many entries each, train faster as sparse ones.</summary>
    public static bool Suit(int width, double entriesARow) => width >= 512 && entriesARow <= width / 16.0;

    public static SparseRows Of(Tensor matrix)
    {
        double[] values = new double[matrix.size(1)];
        var sparse = new SparseRows(values.Length, matrix.dtype);
        for (long row = 0; row < matrix.size(0); row++, sparse.EndRow())
        {
            matrix.Read(row * values.Length, values);
            for (int column = 0; column < values.Length; column++)
                sparse.Add(column, values[column]);
        }

        return sparse;
    }

    public ReadOnlySpan<int> ColumnsOf(int row) => CollectionsMarshal.AsSpan(_columns)[_starts[row].._starts[row + 1]];

    public ReadOnlySpan<double> ValuesOf(int row) => CollectionsMarshal.AsSpan(_values)[_starts[row].._starts[row + 1]];

    /// <summary>Adds to the row that <see cref="EndRow"/> will close.</summary>
    public void Add(int column, double value)
    {
        if (value == 0)
            return;
        _columns.Add(column);
        _values.Add(value);
    }

    public void EndRow() => _starts.Add(Entries);

    public SparseRows Subset(long[] rows)
    {
        var subset = new SparseRows(width, type, EntriesOf(rows));
        foreach (int row in rows)
        {
            subset._columns.AddRange(ColumnsOf(row));
            subset._values.AddRange(ValuesOf(row));
            subset.EndRow();
        }

        return subset;
    }

    /// <summary>(value − shift) / scale for each column. One that is shifted gets an entry in every row.</summary>
    public SparseRows Scaled(double[] shifts, double[] scales)
    {
        int[] shifted = [.. Enumerable.Range(0, width).Where(column => shifts[column] != 0), width];
        var scaled = new SparseRows(width, type, Entries);
        for (int row = 0; row < Rows; scaled.EndRow(), row++)
        {
            var columns = ColumnsOf(row);
            int entry = 0;
            int next = 0;
            while (true)
            {
                // The next column that has an entry or a shift.
                var column = Math.Min(entry < columns.Length ? columns[entry] : width, shifted[next]);
                if (column >= width)
                    break;
                double value = entry < columns.Length && columns[entry] == column ? ValuesOf(row)[entry++] : 0;
                next += shifted[next] == column ? 1 : 0;
                scaled.Add(column, (value - shifts[column]) / scales[column]);
            }
        }

        return scaled;
    }

    /// <summary>The given rows as a sparse tensor, in the caller's scope.</summary>
    public Tensor ToSparse(long[] rows)
    {
        using var scope = torch.NewDisposeScope();
        int entries = EntriesOf(rows);
        int next = 0;
        Tensor places = torch.empty([2, entries], ScalarType.Int64);
        Tensor values = torch.empty([entries], ScalarType.Float64);
        var placeOf = places.Elements<long>();
        var valueOf = values.Elements<double>();
        for (int i = 0; i < rows.Length; i++)
        {
            ValuesOf((int)rows[i]).CopyTo(valueOf[next..]);
            foreach (int column in ColumnsOf((int)rows[i]))
            {
                placeOf[next] = i;
                placeOf[entries + next++] = column;
            }
        }

        return torch.sparse_coo_tensor(places, values.to(type), [rows.Length, width], type).MoveToOuterDisposeScope();
    }

    /// <summary>The given rows with their zeros, in the caller's scope.</summary>
    public Tensor ToDense(long[] rows)
    {
        double bytes = (double)rows.Length * width * type.ElementSize();
        if (bytes > ByteSize.Available / 2)
            throw new InsufficientMemoryException(
                $"{rows.Length:N0} rows of {width:N0} features take {ByteSize.Format(bytes)} with their zeros, too much for this machine. "
                    + "Read them in batches, or start the model with a Linear layer, which takes them sparse."
            );
        using var sparse = ToSparse(rows);
        return sparse.to_dense();
    }

    public void AddTo(XxHash3 hash)
    {
        hash.Append(MemoryMarshal.AsBytes(CollectionsMarshal.AsSpan(_starts)));
        for (int row = 0; row < Rows; row++)
        {
            hash.Append(MemoryMarshal.AsBytes(ColumnsOf(row)));
            hash.Append(MemoryMarshal.AsBytes(ValuesOf(row)));
        }
    }

    private int EntriesOf(long[] rows) => rows.Sum(row => ColumnsOf((int)row).Length);
}
