using ScottPlot;
using ScottPlot.TickGenerators;

namespace TorchAdmm.Plotting;

/// <summary>One stacked bar an agent.</summary>
internal static class LabelSharePlot
{
    public static void Draw(Plot plot, LabelCounts counts)
    {
        int agents = counts.OfAgent.Count;
        List<Bar> bars = [];
        foreach (var (rank, own) in counts.OfAgent.Index())
        {
            double percent = 100.0 / own.Sum();
            double top = 0;
            foreach (var (group, count) in own.Index().Where(entry => entry.Item > 0))
            {
                bars.Add(
                    new()
                    {
                        Position = rank,
                        ValueBase = top,
                        Value = top + count * percent,
                        FillColor = Style.Colour(group),
                        LineWidth = 0,
                        Size = agents > 60 ? 1 : 0.8,
                    }
                );
                top += count * percent;
            }
        }

        plot.Add.Bars(bars);

        // Top to bottom, as in the bars.
        foreach (var (group, name) in counts.Names.Index().Reverse())
            plot.Legend.ManualItems.Add(new() { LabelText = Style.Printable(name), FillColor = Style.Colour(group) });
        plot.ShowLegend(Edge.Right);
        plot.HideGrid();
        plot.Axes.Bottom.TickGenerator = new NumericAutomatic
        {
            IntegerTicksOnly = true,
            MinorTickGenerator = new EvenlySpacedMinorTickGenerator(0),
        };
        plot.Axes.SetLimits(-0.6, agents - 0.4, 0, 100);
        plot.XLabel("Agent");
        plot.YLabel("Share of its rows (%)");
    }
}
