using System.Text;

namespace TorchAdmm.Tables;

/// <summary>A delimited text file, as people and spreadsheets save them.</summary>
internal sealed class TextTable : Table
{
    private readonly InputFile _file;
    private readonly Encoding _encoding;
    private readonly TableLayout _layout;
    private readonly char? _declaredMark;
    private readonly char[] _marks;

    public TextTable(string path, TableFormat format, Action<string> note)
    {
        _file = new(path);
        try
        {
            _encoding = TextEncoding.Detect(_file, format.Encoding, note);
            _layout = TableLayout.Detect(_file, _encoding, format, note);
        }
        catch
        {
            _file.Dispose();
            throw;
        }

        _declaredMark = format.DecimalMark;
        _marks = new char[Columns.Count];
    }

    public override string Name => _file.Path;

    public override IReadOnlyList<string> Columns => _layout.Names;

    public override TableSurvey Survey(IReadOnlyList<int> columns, bool limitCategories)
    {
        ColumnCounter[] counters = [.. columns.Select(column => new ColumnCounter(column, limitCategories))];
        int rows = 0;
        using (var cursor = new Cursor(this))
        {
            for (; cursor.Next(); rows++)
            {
                foreach (var counter in counters)
                    counter.Count(cursor);
            }
        }

        if (rows == 0)
            throw new InvalidDataException($"{Name} has a header but no rows. Check that it is the right file.");

        // A column that does not show its own decimal mark follows the others.
        var numeric = counters.Where(counter => counter.Survey("").IsNumeric).ToList();
        long fileLean = numeric.Sum(counter => counter.PointLean);
        foreach (var counter in counters)
        {
            long lean = counter.PointLean != 0 ? counter.PointLean : fileLean;
            if (
                _declaredMark is null
                && lean == 0
                && numeric.Contains(counter)
                && counter.Ambiguous is var (where, cell)
                && (cell.Contains(',') || _layout.Delimiter == ';')
            )
                throw new InvalidDataException(
                    $"{where}: '{cell}' could have a decimal mark or a thousands separator. Pass --decimal point or --decimal comma."
                );
            _marks[counter.Column] = _declaredMark ?? (lean < 0 ? ',' : '.');
        }

        return new(rows, [.. counters.Select(counter => counter.Survey(Columns[counter.Column]))]);
    }

    public override IRowCursor Open() => new Cursor(this);

    public override void Dispose()
    {
        _file.Dispose();
        base.Dispose();
    }

    private sealed class Cursor(TextTable table) : IRowCursor
    {
        private readonly RecordReader _reader = new(table._file, table._encoding, table._layout.Delimiter);

        public bool Next()
        {
            do
            {
                if (!_reader.Next())
                    return false;
            } while (_reader.Line < table._layout.FirstLine);

            var (cells, width) = (_reader.Count, table._layout.Width);
            while (cells > width && _reader[cells - 1].IsEmpty)
                cells--;
            if (cells != width)
            {
                throw new InvalidDataException(
                    $"{table.Name}, line {_reader.Line}: {cells} cells where the header has {width}. "
                        + (
                            cells < width
                                ? "Complete the row or remove it."
                                : $"Put quotes around cells that hold '{table._layout.Delimiter}'."
                        )
                );
            }

            return true;
        }

        public double Number(int column) => NumberText.Parse(Raw(column), table._marks[column]);

        public string Text(int column) => Raw(column).ToString() is var cell && Ascii.IsValid(cell) ? cell : cell.Normalize();

        public string Where(int column) => $"{table.Name}, line {_reader.Line}, column '{table.Columns[column]}'";

        public void Dispose() => _reader.Dispose();

        public ReadOnlySpan<char> Raw(int column) => _reader[table._layout.Places[column]];
    }

    private sealed class ColumnCounter(int column, bool limitCategories)
    {
        private readonly HashSet<string> _distinct = [];
        private long _numbers,
            _texts;
        private bool _hasFractions;

        public int Column => column;

        /// <summary>Cells that are numbers only with a decimal point, less those that are only with a decimal comma.</summary>
        public long PointLean { get; private set; }

        /// <summary>The first cell, such as 1,234, whose value depends on the mark.</summary>
        public (string Where, string Cell)? Ambiguous { get; private set; }

        public ColumnSurvey Survey(string name) => new(name, _numbers, _texts, _hasFractions);

        public void Count(Cursor row)
        {
            var cell = row.Raw(column);
            double point = NumberText.Parse(cell, '.'),
                comma = cell.ContainsAny('.', ',') ? NumberText.Parse(cell, ',') : point;
            if (double.IsNaN(point) && double.IsNaN(comma))
            {
                string text = cell.ToString();
                _texts += NumberText.IsMissing(text) ? 0 : 1;
                if (limitCategories && 3 * _numbers < _texts && _distinct.Add(text) && _distinct.Count > TableLimits.Categories)
                    throw ColumnSummary.TooManyCategories(row.Where(column));
                return;
            }

            _numbers++;
            PointLean +=
                double.IsNaN(comma) ? 1
                : double.IsNaN(point) ? -1
                : 0;
            _hasFractions |= point % 1 is > 0 or < 0 || comma % 1 is > 0 or < 0;
            if (Ambiguous is null && Math.Abs(point - comma) > 0)
                Ambiguous = (row.Where(column), cell.ToString());
        }
    }
}
