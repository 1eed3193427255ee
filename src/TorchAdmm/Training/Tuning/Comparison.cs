using static System.FormattableString;

namespace TorchAdmm;

/// <summary>One run of a comparison.</summary>
/// <param name="Name">The name of its settings.</param>
/// <param name="Seed">Its seed.</param>
/// <param name="History">Its measurements, up to the divergence if there was one.</param>
/// <param name="Diverged">Whether it diverged.</param>
public sealed record ComparedRun(string Name, int Seed, IReadOnlyList<Measurement> History, bool Diverged)
{
    /// <summary>Trains, and keeps what was measured even if the run diverges.</summary>
    internal static ComparedRun Of(string name, TrainingOptions options, Func<TrainingOptions, TrainingRun> train)
    {
        List<Measurement> seen = [];
        void Keep(TrainingProgress progress)
        {
            if (progress.Latest?.Round == progress.Round)
                seen.Add(progress.Latest);
        }

        try
        {
            using var run = train(options with { Progress = options.Progress + Keep });
            return new(name, options.Seed, run.History, Diverged: false);
        }
        catch (DivergenceException e) when (e.Round > 0)
        {
            return new(name, options.Seed, seen, Diverged: true);
        }
    }
}

/// <summary>Several settings, each run with several seeds. It prints as a table of medians and ranges.</summary>
[TypeFormatterSource(typeof(NotebookFormatter))]
public sealed class Comparison : IDisplayed
{
    internal Comparison(IReadOnlyList<ComparedRun> runs) => Runs = runs;

    /// <summary>Every run.</summary>
    public IReadOnlyList<ComparedRun> Runs { get; }

    /// <summary>The table as aligned text.</summary>
    public override string ToString() => AlignedText.Of(Table());

    string IDisplayed.ToHtml()
    {
        var table = Table();
        return Html.Table("Median (range) over the seeds", table[0], table.Skip(1));
    }

    internal static double Median(IEnumerable<double> values) =>
        values.Order().ToArray() is { Length: > 0 } sorted ? (sorted[(sorted.Length - 1) / 2] + sorted[sorted.Length / 2]) / 2 : double.NaN;

    internal static string Spread(IEnumerable<double> values, string format)
    {
        string Text(double value) => value.ToString(format, System.Globalization.CultureInfo.InvariantCulture);
        double[] all = [.. values];
        return all.Length == 0 ? "-"
            : Text(all.Min()) == Text(all.Max()) ? Text(all[0])
            : $"{Text(Median(all))} ({Text(all.Min())} to {Text(all.Max())})";
    }

    /// <summary>The header, then a row for each name. Diverged runs are counted, and left out of the figures.</summary>
    internal List<string[]> Table()
    {
        var score = Runs.Any(run => run.History[^1].TestAccuracy is not null)
            ? (Name: "Test accuracy, %", Format: "0.0", Of: (Func<Measurement, double>)(m => 100 * m.TestAccuracy ?? double.NaN))
            : ("Training loss", "G4", m => m.TrainLoss);
        return
        [
            ["Method", "Rounds", "Gradient norm", score.Name, "Bytes an agent a round", "Diverged"],
            .. from runs in Runs.GroupBy(run => run.Name)
            let finals = runs.Where(run => !run.Diverged).Select(run => run.History[^1]).ToList()
            select new[]
            {
                runs.Key,
                Spread(finals.Select(m => (double)m.Round), "0"),
                Spread(finals.Select(m => m.GradientNorm), "0.0e+0"),
                Spread(finals.Select(score.Of), score.Format),
                Spread(finals.Select(m => m.BytesPerAgent / Math.Max(1, m.Round)), "0"),
                Invariant($"{runs.Count(run => run.Diverged)} of {runs.Count()}"),
            },
        ];
    }
}
