using ScottPlot;

namespace TorchAdmm.Plotting;

/// <summary>A picture, as SVG or PNG. Its text needs at least one font on the machine.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed class Chart : IDisplayed
{
    private const int Width = 760;
    private const int Height = 420;

    private readonly Action<Plot> _draw;

    private Chart(string title, Action<Plot> draw)
    {
        Title = title;
        _draw = draw;
    }

    /// <summary>What it shows.</summary>
    public string Title { get; }

    /// <summary>One run's progress.</summary>
    /// <exception cref="ArgumentException">The run did not measure this metric.</exception>
    public static Chart Convergence(TrainingRun run, Metric metric = Metric.GradientNorm, Cost against = Cost.Rounds)
    {
        ArgumentNullException.ThrowIfNull(run);
        return Of(new([new("", run.Options.Seed, Course(run), Diverged: false)], metric, against));
    }

    /// <summary>One line for each name in a comparison: the seed with the median result, and the others faintly.</summary>
    /// <exception cref="ArgumentException">No run measured this metric.</exception>
    public static Chart Convergence(Comparison comparison, Metric metric = Metric.GradientNorm, Cost against = Cost.Rounds)
    {
        ArgumentNullException.ThrowIfNull(comparison);
        return Of(new(comparison.Runs, metric, against));
    }

    /// <summary>The agents and their links.</summary>
    public static Chart Graph(Topology topology)
    {
        ArgumentNullException.ThrowIfNull(topology);
        return new(FormattableString.Invariant($"Graph: {topology}, spectral gap {topology.SpectralGap:G2}"), plot =>
            GraphPlot.Draw(plot, topology)
        );
    }

    /// <summary>Each agent's share of each label. More than 12 labels are grouped into ranges.</summary>
    /// <param name="shards">Each agent's rows.</param>
    /// <param name="classNames">Names for the classes from 0 on.</param>
    public static Chart LabelShares(IReadOnlyList<Dataset> shards, IReadOnlyList<string>? classNames = null)
    {
        ArgumentNullException.ThrowIfNull(shards);
        var counts = new LabelCounts(shards, classNames);
        return new("Label shares by agent", plot => LabelSharePlot.Draw(plot, counts));
    }

    /// <summary>The same chart under another title.</summary>
    public Chart WithTitle(string title) => new(title, _draw);

    /// <summary>The chart as an SVG document.</summary>
    public string ToSvg() => Render(plot => plot.GetSvgXml(Width, Height));

    /// <summary>The chart as a PNG file's bytes.</summary>
    public byte[] ToPng() => Render(plot => plot.GetImageBytes(Width, Height, ImageFormat.Png));

    /// <summary>Writes a <c>.svg</c> or <c>.png</c> file, atomically.</summary>
    public void Save(string path)
    {
        byte[] bytes = Path.GetExtension(path).ToUpperInvariant() switch
        {
            ".SVG" => System.Text.Encoding.UTF8.GetBytes(ToSvg()),
            ".PNG" => ToPng(),
            _ => throw new ArgumentException($"{path} must end in .svg or .png.", nameof(path)),
        };
        AtomicFile.Write(path, stream => stream.Write(bytes));
    }

    /// <inheritdoc/>
    public override string ToString() => Title;

    // A PNG carries its own fonts, and its size does not grow with the number of points.
    string IDisplayed.ToHtml() => $"<img alt=\"{Html.Escape(Title)}\" src=\"data:image/png;base64,{Convert.ToBase64String(ToPng())}\">";

    /// <summary>The metric that says most of a run which was measured like this.</summary>
    internal static Metric HeadlineOf(Measurement measurement) =>
        measurement switch
        {
            { TestAccuracy: not null } => Metric.TestAccuracy,
            { TestLoss: not null } => Metric.TestLoss,
            _ => Metric.GradientNorm,
        };

    /// <summary>The training and the test loss together, so that overfitting shows.</summary>
    internal static Chart Losses(TrainingRun run)
    {
        if (run.Final.TestLoss is null)
            return Convergence(run, Metric.TrainLoss);
        ComparedRun training = new("training", run.Options.Seed, Course(run), Diverged: false);
        ComparedRun test = new(
            "test",
            run.Options.Seed,
            [.. Course(run).Select(m => m with { TrainLoss = m.TestLoss ?? double.NaN })],
            Diverged: false
        );
        return new("Training and test loss", new ConvergencePlot([training, test], Metric.TrainLoss, Cost.Rounds, axis: "Loss").Draw);
    }

    internal static Chart Predictions(IReadOnlyList<(double Actual, double Predicted)> rows, string label) =>
        new("Predicted against actual", plot => PredictionPlot.Draw(plot, rows, label));

    private static Chart Of(ConvergencePlot plot) => new(plot.Title, plot.Draw);

    private T Render<T>(Func<Plot, T> render)
    {
        using var plot = new Plot();
        plot.Title(Style.Printable(Title, 80), size: 15);
        _draw(plot);
        Style.Apply(plot);
        return render(plot);
    }

    // The last measurement of a run that went back to its best model is no point on its way.
    private static IReadOnlyList<Measurement> Course(TrainingRun run) =>
        run.BestRound < run.Final.Round && run.History.Count > 2 ? [.. run.History.SkipLast(1)] : run.History;
}
