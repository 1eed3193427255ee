using ScottPlot;

namespace TorchAdmm.Plotting;

/// <summary>Agents around a circle, with the hub of a star in its centre.</summary>
internal static class GraphPlot
{
    private const int MaxNamed = 40;
    private const int MaxLines = 3000;

    public static void Draw(Plot plot, Topology topology)
    {
        int agents = topology.Agents;
        int hubs = agents == 1 || (agents > 3 && topology.Neighbours(0).Count == topology.Edges.Count) ? 1 : 0;
        Coordinates Place(int rank) =>
            rank < hubs
                ? new(0, 0)
                : new(double.SinPi(2.0 * (rank - hubs) / (agents - hubs)), double.CosPi(2.0 * (rank - hubs) / (agents - hubs)));

        // Past a few thousand lines the picture is a grey disc either way.
        int step = (topology.Edges.Count - 1) / MaxLines + 1;
        foreach (var (first, second) in topology.Edges.Where((_, index) => index % step == 0))
            plot.Add.Line(Place(first), Place(second)).Color = Colors.Gray.WithAlpha(topology.Edges.Count > 200 ? 0.3 : 1);

        plot.Add.Markers(
            Enumerable.Range(0, agents).Select(Place).ToArray(),
            MarkerShape.FilledCircle,
            agents <= MaxNamed ? 24 : 5,
            Style.Colour(0)
        );
        for (int rank = 0; rank < agents && agents <= MaxNamed; rank++)
        {
            var label = plot.Add.Text($"{rank}", Place(rank));
            label.LabelFontColor = Colors.White;
            label.LabelAlignment = Alignment.MiddleCenter;
            label.LabelFontSize = 12;
        }

        plot.HideAxesAndGrid();
        plot.Axes.Title.IsVisible = true;
        plot.Axes.SetLimits(-1.15, 1.15, -1.15, 1.15);
        plot.Axes.SquareUnits();
    }
}
