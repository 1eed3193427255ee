using static System.FormattableString;

namespace TorchAdmm;

/// <summary>An agent that stands out at the end of a run, and a few sentences on why.</summary>
internal sealed record Misfit(int Agent, string Text);

/// <summary>
/// Finds the few agents whose rows the shared model contradicts. Honest agents with other classes pull against each other too, and a rare
/// class is always served worst. So each test allows for an agent's mix of labels, and names only a minority that a wide gap sets apart.
/// </summary>
/// <param name="fits">Of every agent that has enough rows.</param>
/// <param name="nameOf">What messages call an agent.</param>
internal sealed class Misfits(IReadOnlyList<SiteFit> fits, Func<int, string> nameOf)
{
    /// <summary>An agent with fewer rows is not judged.</summary>
    public const int FewestRows = 30;

    /// <summary>What is said of an agent must be so many standard errors from chance.</summary>
    private const double Sure = 4;

    private const double LeastCorrelation = 0.15;

    /// <summary>Errors are much worse at so many times the next worst agent's,</summary>
    private const double TimesWorse = 2;

    /// <summary>if classes are also wrong in this much more of the rows,</summary>
    private const double WrongMoreOften = 0.2;

    /// <summary>or the errors of values are also this share of their variance, so that the model is of little use there.</summary>
    private const double MostlyUnexplained = 0.8;

    /// <summary>Square errors of so many times the labels' variance are far worse than having no model.</summary>
    private const double Spoilt = 4;

    /// <summary>Values may honestly be so many deviations higher or lower at one agent, for a reason that no feature shows.</summary>
    private const double HonestOffset = 2;

    public List<Misfit> Find() => [.. Opposed().Concat(WithWrongClasses()).Concat(WithWrongValues()).DistinctBy(misfit => misfit.Agent)];

    // Where outputs and labels go opposite ways, every step on those rows undoes some of what the other agents have taught.
    private IEnumerable<Misfit> Opposed()
    {
        var camps = fits.Where(fit => Math.Abs(fit.Correlation) >= Math.Max(LeastCorrelation, Sure / Math.Sqrt(fit.Rows)))
            .GroupBy(fit => fit.Correlation > 0)
            .OrderBy(camp => (camp.Count(), camp.Key))
            .ToList();
        if (camps is not [var fewer, var more])
            yield break;

        var example = more.First();
        foreach (var fit in fewer)
        {
            string text =
                $"The rows of {nameOf(fit.Rank)} teach the opposite of {(more.Count() > 1 ? "the others'" : $"those of {nameOf(example.Rank)}")}, "
                + Invariant(
                    $"so their steps kept undoing each other. The model's outputs and the labels have a correlation of {fit.Correlation:0.00} there, "
                )
                + Invariant($"against {example.Correlation:0.00} at {nameOf(example.Rank)}. ");
            yield return new(
                fit.Rank,
                text + Advice("whether labels are swapped or a sign is wrong", isEven: fewer.Count() == more.Count())
            );
        }
    }

    private IEnumerable<Misfit> WithWrongClasses()
    {
        static bool IsMuchWorse(double rate, double than) => rate >= Math.Max(TimesWorse * than, than + WrongMoreOften);
        var classifiers = fits.Where(fit => fit.Classes.Count > 0).ToList();
        var worst = WorstOf(classifiers, fit => fit.ErrorRate, (better, worse) => IsMuchWorse(worse.ErrorRate, better.ErrorRate));
        var rest = classifiers
            .Except(worst.Select(pair => pair.Outsider))
            .SelectMany(fit => fit.Classes)
            .ToLookup(entry => entry.Key, entry => entry.Value);
        foreach (var (fit, other) in worst)
        {
            // It is compared class by class, in those of which the rest have enough rows.
            var shared = fit.Classes.Where(entry => rest[entry.Key].Sum(errors => errors.Rows) >= FewestRows).ToList();
            double UsualRate(long name) => rest[name].Sum(errors => errors.Wrong) / (double)rest[name].Sum(errors => errors.Rows);
            double rows = shared.Sum(entry => entry.Value.Rows);
            double rate = shared.Sum(entry => entry.Value.Wrong) / rows;
            double usual = shared.Sum(entry => entry.Value.Rows * UsualRate(entry.Key)) / rows;
            bool isSure = rate - usual >= Sure * Math.Sqrt(rate * (1 - rate) / rows);
            if (rows >= FewestRows && IsMuchWorse(rate, usual) && isSure)
                yield return MuchWorse(
                    fit,
                    Invariant(
                        $"it gets {100 * fit.ErrorRate:0}% of those rows wrong, against {100 * other.ErrorRate:0}% at {nameOf(other.Rank)}"
                    )
                );
        }
    }

    private IEnumerable<Misfit> WithWrongValues()
    {
        var regressors = fits.Where(fit => fit.Values.LabelVariance > 0).ToList();
        if (regressors.Count == 0)
            yield break;
        double usualVariance = regressors.Select(fit => fit.Values.LabelVariance).Order().ElementAt(regressors.Count / 2);
        double Square(SiteFit fit) =>
            fit.Values.Square - Math.Min(Math.Pow(fit.Values.Offset, 2), HonestOffset * HonestOffset * usualVariance);
        double Unexplained(SiteFit fit) => Square(fit) / fit.Values.LabelVariance;
        foreach (
            var (fit, other) in WorstOf(regressors, Square, (better, worse) => Square(worse) >= TimesWorse * TimesWorse * Square(better))
        )
        {
            // Larger values have larger errors, and that is no misfit. But wild ones spoil the others' fit too.
            double times = Math.Sqrt(fit.Values.Square / other.Values.Square);
            bool explainsLess = Unexplained(fit) >= TimesWorse * Unexplained(other);
            bool spoilsOthers = Unexplained(other) >= Spoilt;
            if (Unexplained(fit) >= MostlyUnexplained && times >= TimesWorse && (explainsLess || spoilsOthers))
                yield return MuchWorse(fit, Invariant($"its RMSE there is {times:0.#} times that at {nameOf(other.Rank)}"));
        }
    }

    /// <summary>Those above the main body, each with the worst of that.</summary>
    private static List<(SiteFit Outsider, SiteFit Nearest)> WorstOf(
        List<SiteFit> all,
        Func<SiteFit, double> error,
        Func<SiteFit, SiteFit, bool> areApart
    ) => Clusters.Outsiders(all.OrderBy(error), error, areApart).FindAll(pair => error(pair.Outsider) > error(pair.Nearest));

    private Misfit MuchWorse(SiteFit fit, string figures) =>
        new(
            fit.Rank,
            $"The shared model fits {nameOf(fit.Rank)} much worse than the rest: {figures}. "
                + Advice("the labels and the columns' meanings", isEven: fits.Count == 2)
        );

    private static string Advice(string what, bool isEven) =>
        isEven ? $"Either side may be at fault: check {what} on both." : $"Check {what} there, and then train again.";
}
