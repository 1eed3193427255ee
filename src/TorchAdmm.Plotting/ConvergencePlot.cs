using ScottPlot;
using ScottPlot.TickGenerators;
using static System.FormattableString;

namespace TorchAdmm.Plotting;

internal sealed class ConvergencePlot
{
    private const int MaxPoints = 500;

    private readonly IReadOnlyList<ComparedRun> _runs;
    private readonly Scale _x;
    private readonly Scale _y;

    public ConvergencePlot(IReadOnlyList<ComparedRun> runs, Metric metric, Cost against, string? axis = null)
    {
        Require.Defined(metric);
        Require.Defined(against);
        _runs = runs;
        _x = against switch
        {
            Cost.Rounds => new("Rounds", m => m.Round),
            Cost.Bytes => new("Bytes sent by an agent", m => m.Round > 0 ? m.BytesPerAgent : null, Bytes),
            _ => new("Time (s)", m => m.Seconds),
        };
        _y = metric switch
        {
            Metric.GradientNorm => new("Gradient norm", m => m.GradientNorm, Number),
            Metric.TrainLoss => new("Training loss", m => m.TrainLoss, Number),
            Metric.ConsensusError => new("Consensus error", m => m.ConsensusError, Number),
            Metric.TestLoss => new("Test loss", m => m.TestLoss, Number),
            _ => new("Test accuracy (%)", m => m.Round > 0 ? 100 * m.TestAccuracy : null),
        };
        _y = _y with { Name = axis ?? _y.Name };
        double?[] values = [.. runs.SelectMany(run => run.History).Select(_y.Of)];
        if (values.All(value => value is null))
            throw new ArgumentException($"No run measured {metric}. Give the runs TestData, with classes for an accuracy.", nameof(metric));

        // A user's loss may be negative, and a consensus error exactly zero throughout.
        if (values.Any(value => value < 0) || !values.Any(value => value > 0))
            _y = _y with { LogLabel = null };
        Title = $"{_y.Name.Replace(" (%)", "", StringComparison.Ordinal)} against {against.ToString().ToLowerInvariant()}";
    }

    public string Title { get; }

    public void Draw(Plot plot)
    {
        foreach (var (index, runs) in _runs.GroupBy(run => run.Name).Index())
        {
            var curves = runs.OrderBy(run => run.History[^1].Round)
                .ThenBy(run => _y.Of(run.History[^1]))
                .Select(Points)
                .Where(points => points.Length > 0)
                .ToList();
            var (colour, pattern) = Style.Line(index);
            foreach (var (place, points) in curves.Index())
            {
                bool isMedian = place == curves.Count / 2;
                var line = plot.Add.Scatter(points, isMedian ? colour : colour.WithAlpha(0.25));
                line.LineWidth = isMedian ? 2 : 1;
                line.LinePattern = pattern;
                line.MarkerSize = points.Length == 1 ? 7 : 0;
                line.LegendText = isMedian ? Style.Printable(runs.Key) + (runs.Any(run => run.Diverged) ? " (diverged)" : "") : "";
            }
        }

        plot.Axes.Margins(0.02, 0.05);
        plot.Axes.AutoScale();
        _x.Label(plot.Axes.Bottom);
        _y.Label(plot.Axes.Left);
        if (_runs.Any(run => run.Name.Length > 0))
            plot.ShowLegend(Edge.Right);
    }

    /// <summary>Three to eight multiples of 1, 2 or 5 times a power of ten.</summary>
    public static double[] RoundValues(double low, double high)
    {
        if (!(high - low > 1e-10 * high) || !double.IsFinite(high))
            return [];
        double power = Math.Pow(10, Math.Floor(Math.Log10((high - low) / 8)));
        double step = power * Array.Find([1, 2, 5, 10], factor => (high - low) / (factor * power) < 8);
        double first = Math.Ceiling(low / step);
        return [.. Enumerable.Range(0, (int)(Math.Floor(high / step) - first) + 1).Select(i => (first + i) * step)];
    }

    private static string Number(double value) => value is >= 0.001 and < 10_000 ? Invariant($"{value:G4}") : Invariant($"{value:0.##e0}");

    private static string Bytes(double value) => ByteSize.Format(value).Replace(".0 ", " ", StringComparison.Ordinal);

    private Coordinates[] Points(ComparedRun run)
    {
        // The end of a diverged run would squeeze every other line flat.
        double ceiling = run.Diverged ? run.History.Select(_y.Place).FirstOrDefault(double.IsFinite) + 3 : double.NaN;
        Coordinates[] all =
        [
            .. run
                .History.Select(m => new Coordinates(_x.Place(m), _y.Place(m)))
                .Where(p => double.IsFinite(p.X + p.Y) && !(p.Y > ceiling)),
        ];
        int step = (all.Length - 1) / MaxPoints + 1;
        return [.. all.Where((_, i) => i % step == 0 || i == all.Length - 1)];
    }

    /// <summary>An axis, which is logarithmic if it has a way to label its ticks.</summary>
    private sealed record Scale(string Name, Func<Measurement, double?> Of, Func<double, string>? LogLabel = null)
    {
        public double Place(Measurement measurement) =>
            Of(measurement) is not { } value ? double.NaN
            : LogLabel is null ? value
            : Math.Log10(value);

        public void Label(IAxis axis)
        {
            axis.Label.Text = LogLabel is null ? Name : Name + " (log scale)";
            axis.TickGenerator = LogLabel is null
                ? new NumericAutomatic { LabelFormatter = value => Invariant($"{value:#,0.###}") }
                : LogTicks(axis.Min, axis.Max, LogLabel);
        }

        private static NumericManual LogTicks(double low, double high, Func<double, string> label)
        {
            var ticks = new NumericManual();
            if (high - low < 0.8)
            {
                double[] round = RoundValues(Math.Pow(10, low), Math.Pow(10, high));
                bool areDistinct = round.Select(label).Distinct().Count() == round.Length;
                Array.ForEach(round, value => ticks.AddMajor(Math.Log10(value), areDistinct ? label(value) : Invariant($"{value:G12}")));
                return ticks;
            }

            int every = (int)((high - low) / 10) + 1;
            for (int decade = (int)Math.Floor(low); decade <= high; decade++)
            {
                for (int digit = 1; digit <= (every == 1 ? 9 : 1); digit++)
                {
                    if ((digit == 1 && decade % every == 0) || (digit is 2 or 5 && high - low < 2.5))
                        ticks.AddMajor(decade + Math.Log10(digit), label(digit * Math.Pow(10, decade)));
                    else
                        ticks.AddMinor(decade + Math.Log10(digit));
                }
            }

            return ticks;
        }
    }
}
