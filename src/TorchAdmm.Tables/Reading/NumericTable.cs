namespace TorchAdmm.Tables;

/// <summary>Numbers already in memory, with whole-number labels in the last column.</summary>
internal sealed class NumericTable(
    string name,
    int rows,
    IEnumerable<string> features,
    Func<int, int, double> cell,
    ImageShape? image = null
) : Table
{
    public override string Name => name;

    public override IReadOnlyList<string> Columns { get; } = [.. features, "label"];

    public override ImageShape? Image => image;

    public override bool IsAsInVersion1 => AsInVersion1;

    public bool AsInVersion1 { get; set; }

    private int Rows => rows;

    private Func<int, int, double> Cell => cell;

    /// <summary>The rows of some data sets, one after another.</summary>
    public static NumericTable Of(string name, IReadOnlyList<Dataset> parts)
    {
        int width = (int)parts[0].Features.size(1);
        int row = 0;
        double[] labels = [.. parts.SelectMany(part => part.LabelValues())];
        double[] values = new double[labels.Length * width];
        foreach (var part in parts)
        {
            part.Features.Read(0, values.AsSpan(row * width, part.Rows * width));
            row += part.Rows;
        }

        return new(name, labels.Length, Enumerable.Range(0, width).Select(i => $"x{i}"), (r, column) =>
            column == width ? labels[r] : values[r * width + column]
        );
    }

    public override TableSurvey Survey(IReadOnlyList<int> columns) =>
        new(rows, [.. columns.Select(column => new ColumnSurvey(Columns[column], rows, 0, HasFractions: column < Columns.Count - 1))]);

    public override IRowCursor Open() => new Cursor(this);

    private sealed class Cursor(NumericTable table) : IRowCursor
    {
        private int _row = -1;

        public bool Next()
        {
            _row++;
            return _row < table.Rows;
        }

        public double Number(int column) =>
            table.Recodings[column] is { } recoding
                ? NumberText.Parse(recoding.Apply(NumberText.Format(table.Cell(_row, column))), '.')
                : table.Cell(_row, column);

        public double Date(int column) => double.NaN;

        public string Text(int column) => NumberText.Format(Number(column));

        public string Where(int column) => $"{table.Name}, row {_row + 1}, column '{table.Columns[column]}'";

        public void Dispose() { }
    }
}
