using System.Text;

namespace TorchAdmm.Cli;

/// <summary>Takes the place of the other sites, and prints whatever it is given instead of sending it.</summary>
/// <param name="rank">This site's.</param>
/// <param name="output">Where to print.</param>
internal sealed class DryRun(int rank, TextWriter output) : IOtherSites
{
    public int Rank => rank;

    public IReadOnlyDictionary<int, byte[]> Share(string subject, byte[] entry, bool binds)
    {
        Print(subject, Encoding.UTF8.GetString(entry));
        return new Dictionary<int, byte[]> { [rank] = entry };
    }

    public void TurnAway(string reason) => Print("Why it would not join", reason);

    /// <summary>Prints what follows the table's own messages, until training begins.</summary>
    public void Finish(Problem problem, TrainingOptions options, PrivacyLedger? ledger)
    {
        using var models = new ModelSource(problem.Recipe.Build, options.Seed);
        using var task = DatasetTask.Of(problem.Loss, problem.Data.Shards[0], rank, options);
        var facts = ShardFacts.Of(task, rank, models.First, options, ledger);
        var settings = problem.Settings.Add(LoopSettings.ForPeers(options));
        Print("The settings of the problem and the loop", Encoding.UTF8.GetString(settings.ToBytes()).Replace('\n', ' '));
        Print("The size of its training rows", System.Text.Json.JsonSerializer.Serialize(facts));
        output.WriteLine(
            "Nothing has been sent. A real run also compares the rule's settings and the model's starting weights, which hold nothing of the rows."
        );
        if (ledger is not null)
            output.WriteLine("It draws its own noise, so its counts will differ. No budget has been spent, so keep these at home.");
    }

    private void Print(string subject, string text)
    {
        output.WriteLine($"{subject}:");
        output.WriteLine(ForeignText.Printable(text));
        output.WriteLine();
    }
}
