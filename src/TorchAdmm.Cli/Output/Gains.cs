using System.Text.Json.Nodes;
using Microsoft.Extensions.Logging.Abstractions;

namespace TorchAdmm.Cli;

/// <summary>One site's scores on the same test rows, with a model of its own and with the shared one.</summary>
internal sealed record Gain(int Rank, string? Site, Scorecard Alone, Scorecard Shared)
{
    public string Name => Site ?? $"Agent {Rank}";

    public IEnumerable<(Score Alone, Score Shared)> Scores() => Alone.Scores().Zip(Shared.Scores());
}

/// <summary>What each site gained by joining.</summary>
internal sealed record Gains(IReadOnlyList<Gain> Sites)
{
    public static void RequireTestRows(Problem problem)
    {
        if (problem.Data.Test is null)
            throw new ArgumentException("--alone compares models on test rows, and there are none. Give --test, or a --holdout above 0.");
    }

    /// <summary>Trains each agent of this process by itself, with the settings that still apply.</summary>
    /// <param name="problem">The rows.</param>
    /// <param name="shared">The run of all the agents.</param>
    /// <param name="options">Those of that run, with the automatic ones still open.</param>
    /// <param name="note">Hears of progress.</param>
    /// <param name="cancellationToken">Leaves the remaining agents out.</param>
    public static Gains Measure(
        Problem problem,
        TrainingRun shared,
        TrainingOptions options,
        Action<string> note,
        CancellationToken cancellationToken
    )
    {
        List<Gain> gains = [];
        var data = problem.Data;
        var recipe = problem.Recipe;
        foreach (var (index, shard) in data.Shards.Index())
        {
            int rank = shared.Result.Rank ?? index;
            if (data.TestRowsOfShard?[index] is [])
            {
                note($"Agent {rank} has no test rows of its own, so it is not compared.");
                continue;
            }

            try
            {
                note($"Training agent {rank} alone.");
                using var alone = Simulation.Train(
                    recipe.Build,
                    problem.Loss,
                    [shard],
                    SmallTables.Alone(ForOne(options), problem, shard),
                    cancellationToken
                );
                if (alone.BackOffs > 0)
                    note($"Alone, agent {rank} diverged and began again at a lower learning rate.");
                using var own = data.TestRowsOfShard is { } rows ? data.Test!.Subset(rows[index]) : null;
                var test = own ?? data.Test!;
                gains.Add(
                    new(rank, data.SiteNames?[index], Scorecard.Of(recipe, alone.Model, test), Scorecard.Of(recipe, shared.Model, test))
                );
            }
            catch (Exception e) when (e is DivergenceException or OperationCanceledException)
            {
                note($"warning: Agent {rank} is not compared. {e.Message}");
                if (cancellationToken.IsCancellationRequested)
                    break;
            }
        }

        return new(gains);
    }

    /// <summary>Adds the other processes', where only one of them speaks. All must call it.</summary>
    public Gains WithOthers(Sites sites, Topology topology, Action<string> note)
    {
        try
        {
            var all = sites.On(topology).Share("The scores", ModelScores.ToBytes(Sites), binds: false);
            return new([.. all.OrderBy(entry => entry.Key).SelectMany(entry => ModelScores.FromBytes<List<Gain>>(entry.Value))]);
        }
        catch (PeerException e)
        {
            note($"warning: The other agents' scores alone are missing. {e.Message}");
            return this;
        }
    }

    public IEnumerable<(string Name, string Value)> Facts() =>
        Sites
            .Select(site =>
                (
                    site.Name,
                    $"{site.Shared.Rows:N0} rows: " + string.Join(", ", site.Scores().Select(pair => $"{pair.Alone.Name} {Both(pair)}"))
                )
            )
            .Prepend(("By joining", "each site's test scores, from training alone to the shared model"));

    public string ToHtml() =>
        Sites is [var first, ..]
            ? Html.Table(
                "What each site gained: its test scores alone → with the shared model",
                ["Site", "Rows", .. first.Shared.Scores().Select(score => score.Name)],
                Sites.Select(site => (object[])[site.Name, $"{site.Shared.Rows:N0}", .. site.Scores().Select(Both)])
            )
            : "";

    public JsonArray Json() =>
        [
            .. Sites.Select(site => new JsonObject
            {
                ["rank"] = site.Rank,
                ["site"] = site.Site,
                ["rows"] = site.Shared.Rows,
                ["alone"] = Figures(site.Alone),
                ["shared"] = Figures(site.Shared),
            }),
        ];

    private static string Both((Score Alone, Score Shared) pair) =>
        $"{pair.Alone.Text(pair.Alone.Value)} → {pair.Shared.Text(pair.Shared.Value)}";

    private static JsonObject Figures(Scorecard card) =>
        new(card.Scores().Select(score => KeyValuePair.Create(score.Key, (JsonNode?)RunSummary.Finite(score.Value))));

    // A model that a site trains for itself goes nowhere, and so needs no noise.
    private static TrainingOptions ForOne(TrainingOptions options) =>
        PrivateRun.WithoutPrivacy(options) with
        {
            Faults = null,
            FaultTolerance = null,
            Noise = null,
            Checkpoints = null,
            Logger = NullLogger.Instance,
            AtTheEnd = null,
            Topology = null,
            Link = null,
        };
}
