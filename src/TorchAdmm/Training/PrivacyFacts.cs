using static System.FormattableString;

namespace TorchAdmm;

/// <summary>What a private run protects, from whom, and what it does not, in words for someone who must sign it off.</summary>
internal static class PrivacyFacts
{
    private const int AgentsShown = 8;

    public static IEnumerable<(string Name, string Value)> Of(TrainingRun run)
    {
        if (run.Privacy.Count == 0)
            yield break;

        // Of many agents, those that have spent most.
        foreach (var report in run.Privacy.OrderByDescending(report => report.Epsilon).Take(AgentsShown).OrderBy(report => report.Agent))
            yield return ($"Agent {report.Agent} spent", report.ToString());

        bool isSimulated = run.Result.Rank is null;
        string whose = isSimulated ? "an agent" : "this site";
        double odds = Math.Exp(run.Privacy.Max(report => report.Epsilon));
        yield return (
            "Protected",
            Invariant(
                $"each single row. Whether or not it is in the table of {whose}, anything that others can see is at most {odds:G3} times as likely, "
            ) + "but for a chance of δ"
        );
        yield return (
            "From whom",
            isSimulated
                ? "anyone who gets the model. This is a simulation, so the one process has seen all the rows"
                : "the other sites, the server and anyone who gets the model, even if they all work together"
        );
        yield return (
            "Not protected",
            "the names of the columns, the settings and the timing of messages; what holds for many rows, such as a pattern in all patients; "
                + "a person with several rows, for whom ε adds up; and other runs on the same rows, which add up too"
        );
        yield return (
            "Keep at home",
            $"the scores above{(isSimulated ? "" : ", which are of this site's own rows")}, the history, the report and the checkpoints. They are exact. Only the model may be shared"
        );
    }
}
