using System.Runtime.CompilerServices;

namespace TorchAdmm.Tables;

/// <summary>Watches a table's numbers for a value such as −200 that stands for "missing", and would be learned as a measurement.</summary>
/// <param name="plan">The columns.</param>
internal sealed class CodeWatch(ColumnPlan plan)
{
    private readonly int[] _watched =
    [
        .. plan.Columns.Index().Where(use => use.Item is { IsNumber: true, IsDate: false }).Select(use => use.Index),
    ];
    private readonly Extremes[] _extremes = [.. plan.Columns.Select(_ => new Extremes())];

    [MethodImpl(Kernel.Hot)]
    public void Add(RowReader row)
    {
        foreach (int column in _watched)
            _extremes[column].Add(row.Numbers[column]);
    }

    /// <summary>One line for each code. A value that is suspected in one column is so wherever else it is the lowest or the highest.</summary>
    public void Warn(Table table, DataRequest request)
    {
        bool IsAccepted(int column) =>
            request.AcceptedDifferences.Any(name => name == Screening.Everything || table.TryFind(name) == plan.Columns[column].Place);
        var doubted = Array.FindAll(_watched, column => !IsAccepted(column));
        foreach (double code in doubted.Select(column => _extremes[column].SuspectedCode()).OfType<double>().Distinct())
        {
            string value = NumberText.Format(code);
            var found = doubted
                .Select(column => (Name: plan.Names[column], Rows: _extremes[column].RowsOf(code)))
                .Where(column => column.Rows > 0)
                .ToList();
            string places = string.Join(
                ", ",
                found.Select(column => $"'{column.Name}' ({column.Rows:N0} {(column.Rows == 1 ? "row" : "rows")})")
            );
            request.Note(
                $"warning: {value} stands apart from the other values of {places}, and is read as a measurement. "
                    + $"If it means \"missing\", pass --missing-code {FlagText.List(found.Select(column => $"{column.Name}={value}"))}"
            );
        }
    }
}
