using ScottPlot;

namespace TorchAdmm.Plotting;

/// <summary>A dot for each row, and the line on which a perfect model's would lie.</summary>
internal static class PredictionPlot
{
    public static void Draw(Plot plot, IReadOnlyList<(double Actual, double Predicted)> rows, string label)
    {
        Coordinates[] points =
        [
            .. rows.Where(row => double.IsFinite(row.Predicted)).Select(row => new Coordinates(row.Actual, row.Predicted)),
        ];
        var low = rows.Min(row => row.Actual);
        var high = rows.Max(row => row.Actual);
        plot.Add.Line(low, low, high, high).Color = Colors.Gray;
        plot.Add.ScatterPoints(points, Style.Colour(0).WithAlpha(points.Length > 100 ? 0.4 : 0.9)).MarkerSize = 6;
        plot.XLabel($"Actual {Style.Printable(label)}");
        plot.YLabel("Predicted");
    }
}
