using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.Json.Serialization;

namespace TorchAdmm.Cli;

/// <summary>How good a model is, beside the trivial one.</summary>
/// <param name="Schema">Its columns.</param>
/// <param name="Kind">Which rows were scored: <c>test</c> or <c>training</c>.</param>
/// <param name="Overall">The scores on all of them.</param>
internal sealed record ModelScores(TableSchema Schema, string Kind, Scorecard Overall)
{
    /// <summary>A class is rare if the commonest has so many times its rows.</summary>
    private const int RareFactor = 4;

    private const int ClassesShown = 12;

    // A model that has diverged may give NaN.
    private static readonly JsonSerializerOptions Wire = new() { NumberHandling = JsonNumberHandling.AllowNamedFloatingPointLiterals };

    /// <summary>The scores on each agent's own rows, by rank: its test rows if it has its own, or else its training rows.</summary>
    public IReadOnlyList<(int Rank, Scorecard Card)> BySite { get; init; } = [];

    public string KindBySite { get; init; } = Kind;

    /// <summary>Some of this process's scored rows, for a regression.</summary>
    public IReadOnlyList<(double Actual, double Predicted)> Examples { get; init; } = [];

    private string Baseline => Schema.Classes is null ? "the mean" : "the commonest class";

    /// <summary>Scores a run's last model. With others, all must call it together.</summary>
    public static ModelScores Of(Problem problem, Model model, Communicator? others, int? rank)
    {
        var recipe = problem.Recipe;
        var test = problem.Data.Test;
        var ownTestRows = problem.HasOwnTable ? null : problem.Data.TestRowsOfShard;
        Scorecard OfShard(Dataset shard, int index)
        {
            using var rows = ownTestRows?[index] is [_, ..] places ? test!.Subset(places) : null;
            return ownTestRows is not null
                ? Scorecard.Of(recipe, model, rows is null ? [] : [rows])
                : Scorecard.Of(recipe, model, problem.HasOwnTable ? test ?? shard : shard);
        }

        Scorecard[] own = [.. problem.Data.Shards.Select(OfShard)];
        var bySite = others is null ? [.. own.Select((card, index) => (rank ?? index, card))] : Exchange(others, rank!.Value, own[0]);
        var ofCommonRows = test is null || problem.HasOwnTable ? null : Scorecard.Of(recipe, model, test);
        return new(
            recipe.Schema,
            test is null ? "training" : "test",
            ofCommonRows ?? Scorecard.Pool(recipe, bySite.Select(site => site.Item2))
        )
        {
            BySite = bySite.FindAll(site => site.Item2.Rows > 0),
            KindBySite = ownTestRows is not null || (problem.HasOwnTable && test is not null) ? "test" : "training",
            Examples =
            [
                .. (ofCommonRows is null ? own : [ofCommonRows])
                    .OfType<ValueScorecard>()
                    .SelectMany(card => card.Examples.Take(Math.Max(1, 1000 / (ofCommonRows is null ? own.Length : 1)))),
            ],
        };
    }

    public static byte[] ToBytes<T>(T scores) => JsonSerializer.SerializeToUtf8Bytes(scores, Wire);

    public static T FromBytes<T>(byte[] bytes) => JsonSerializer.Deserialize<T>(bytes, Wire)!;

    public IEnumerable<(string Name, string Value)> Facts()
    {
        yield return ("Scored on", $"{Overall.Rows:N0} {Kind} rows");
        foreach (var score in Overall.Scores())
            yield return (score.Name, $"{score.Text(score.Value)}, against {score.Text(score.Baseline)} for {Baseline}");
        if (Overall is ClassScorecard card)
        {
            var classes = card.ByClass().Zip(Schema.Classes!).Where(entry => entry.First.Rows > 0).ToList();
            var shown = classes
                .Take(ClassesShown)
                .Select(entry => $"'{entry.Second}' {100 * entry.First.Recall:0}% of {entry.First.Rows:N0}");
            yield return ("Recall", string.Join(", ", shown) + (classes.Count > ClassesShown ? ", …" : ""));
            if (Schema.Classes!.Except(classes.Select(entry => entry.Second)).ToList() is [_, ..] unseen)
                yield return (
                    "Not scored",
                    $"no {Kind} row has '{string.Join("', '", unseen.Take(ClassesShown))}'{(unseen.Count > ClassesShown ? ", …" : "")}"
                );
        }
    }

    /// <summary>What to do about a rare class that the model mostly misses, or null if there is none.</summary>
    public string? AdviceOnRareClass()
    {
        if (Overall is not ClassScorecard card)
            return null;
        var classes = card.ByClass().Zip(Schema.Classes!, (entry, name) => (Name: name, entry.Rows, entry.Recall)).ToList();
        long commonest = classes.Max(entry => entry.Rows);
        string[] missed =
        [
            .. classes.Where(entry => entry.Recall < 0.5 && RareFactor * entry.Rows <= commonest).Select(entry => entry.Name),
        ];
        return missed.Length == 0
            ? null
            : $"Most rows of the rare {(missed.Length == 1 ? "class" : "classes")} {Difference.Quoted(missed)} are missed. "
                + "To find more of them, at the cost of more false alarms, pass --class-weights balanced";
    }

    public JsonObject Json()
    {
        JsonObject json = new() { ["on"] = Kind, ["rows"] = Overall.Rows };
        JsonObject baseline = [];
        foreach (var score in Overall.Scores())
        {
            json[score.Key] = RunSummary.Finite(score.Value);
            baseline[score.Key] = RunSummary.Finite(score.Baseline);
        }

        json["baseline"] = baseline;
        if (Overall is ClassScorecard card)
            json["classes"] = new JsonArray([
                .. card.ByClass()
                    .Zip(Schema.Classes!, (entry, name) => new JsonObject
                        {
                            ["name"] = name,
                            ["rows"] = entry.Rows,
                            ["recall"] = RunSummary.Finite(entry.Recall),
                        }),
            ]);
        return json;
    }

    private static List<(int, Scorecard)> Exchange(Communicator others, int rank, Scorecard own)
    {
        byte[] line = [.. ToBytes(KeyValuePair.Create(rank, own)), (byte)'\n'];
        string all = System.Text.Encoding.UTF8.GetString(others.Concatenate(line));
        return
        [
            .. from text in all.TrimEnd().Split('\n')
            let site = JsonSerializer.Deserialize<KeyValuePair<int, Scorecard>>(text, Wire)
            orderby site.Key
            select (site.Key, site.Value),
        ];
    }
}
