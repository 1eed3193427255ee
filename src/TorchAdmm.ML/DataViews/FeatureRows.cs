using System.Runtime.InteropServices;
using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>Collects the vectors of a feature column. They are kept sparse if the first ones are mostly zero.</summary>
internal sealed class FeatureRows(DataViewSchema.Column column, int width)
{
    private const int MaxNumbers = 500_000_000;
    private const int RowsToJudgeBy = 200;

    private readonly List<float> _dense = [];
    private readonly long _available = ByteSize.Available;
    private SparseRows? _sparse = new(width, ScalarType.Float32);

    /// <summary>A feature column's size, and the columns that it mostly comes from, for an error about memory.</summary>
    public static string Blame(DataViewSchema.Column column)
    {
        VBuffer<ReadOnlyMemory<char>> slots = default;
        if (column.HasSlotNames())
            column.GetSlotNames(ref slots);

        // Concatenate names a slot by its column, a dot and the rest.
        var sources = slots
            .DenseValues()
            .CountBy(name => name.ToString().Split('.')[0])
            .Where(source => source.Value > 2 && source.Key != "");
        string widest = string.Join(
            ", ",
            sources.OrderByDescending(source => source.Value).Take(5).Select(source => $"'{source.Key}' {source.Value:N0}")
        );
        return $"'{column.Name}' has {((VectorDataViewType)column.Type).Size:N0} features{(widest == "" ? "" : $", most of them from {widest}")}. "
            + "Select or hash them to fewer.";
    }

    /// <param name="row">The vector.</param>
    /// <param name="expectedRows">How many there will be in all, or 0 if the view cannot tell.</param>
    public void Add(in VBuffer<float> row, long expectedRows)
    {
        if (_sparse is null)
        {
            RequireRoom(_dense.Count / width + 1, width, sizeof(float));
            CollectionsMarshal.SetCount(_dense, _dense.Count + width);
            row.CopyTo(CollectionsMarshal.AsSpan(_dense)[^width..]);
            return;
        }

        var values = row.GetValues();
        RequireRoom(_sparse.Rows + 1, (_sparse.Entries + (double)values.Length) / (_sparse.Rows + 1), SparseRows.BytesAnEntry);
        for (int i = 0; i < values.Length; i++)
            _sparse.Add(row.IsDense ? i : row.GetIndices()[i], values[i]);
        _sparse.EndRow();
        if (_sparse.Rows == RowsToJudgeBy)
            Judge(expectedRows);
    }

    public Dataset ToDataset(Tensor labels, Tensor? weights)
    {
        if (_sparse?.Rows < RowsToJudgeBy)
            Judge(_sparse.Rows);
        return _sparse is null ? new(Vector(_dense).view(-1, width), labels, weights) : new(_sparse, labels, weights);
    }

    public static Tensor Vector(List<float> values)
    {
        var tensor = torch.empty([values.Count], ScalarType.Float32);
        CollectionsMarshal.AsSpan(values).CopyTo(tensor.Elements<float>());
        return tensor;
    }

    private void Judge(long expectedRows)
    {
        var seen = _sparse!;
        double entriesARow = (double)seen.Entries / seen.Rows;
        if (SparseRows.Suit(width, entriesARow))
        {
            RequireRoom(expectedRows, entriesARow, SparseRows.BytesAnEntry);
            return;
        }

        RequireRoom(Math.Max(expectedRows, seen.Rows), width, sizeof(float));
        CollectionsMarshal.SetCount(_dense, seen.Rows * width);
        for (int row = 0; row < seen.Rows; row++)
        {
            for (int i = 0; i < seen.ColumnsOf(row).Length; i++)
                _dense[row * width + seen.ColumnsOf(row)[i]] = (float)seen.ValuesOf(row)[i];
        }

        _sparse = null;
    }

    // The rows stand about three times: as read, as dealt and as scaled.
    private void RequireRoom(long rows, double numbersARow, int bytesANumber)
    {
        double numbers = rows * numbersARow;
        if (numbers > MaxNumbers)
            throw new ArgumentException(
                $"{rows:N0} rows of {numbersARow:N0} numbers are more than the limit of 500,000,000. {Blame(column)}"
            );
        if (3 * numbers * bytesANumber > _available)
            throw new InsufficientMemoryException(
                $"{rows:N0} rows of {numbersARow:N0} numbers need {ByteSize.Format(3 * numbers * bytesANumber)}, and this machine allows {ByteSize.Format(_available)}. {Blame(column)}"
            );
    }
}
