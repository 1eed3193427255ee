using System.IO.Hashing;
using System.Text.Json;

namespace TorchAdmm.Cli;

/// <summary>What the tool's agents compare. Any that read their tables differently would train towards a model that means nothing.</summary>
internal static class ProblemSettings
{
    private static readonly Setting Model = new("model", "the model");
    private static readonly Setting Partition = new("partition", "the partition");
    private static readonly Setting Weights = new("class_weights", "the class weights");
    private static readonly Setting Columns = new("columns_hash", "the hash of the columns and their scaling");

    /// <summary>Agents that deal out one table must all have that table, or each would drop most of its own rows without a word.</summary>
    private static readonly Setting SharedTable = new("table", "the table") { Hint = Sites.OwnTableHint };

    public static Description Describe(Problem problem, int seed, string partition) =>
        new Description()
            .Add(SharedTable, problem.HasOwnTable ? null : problem.Data.Identity)
            .Add(RuleSettings.Seed, seed)
            .Add(Model, problem.Recipe.Architecture)
            .Add(LoopSettings.Loss, Objective.Of(problem.Loss).Name)
            .Add(Partition, partition)
            .Add(Weights, problem.Data.Shards[0].Weights is null ? null : "balanced")
            .Add(Columns, $"{HashOf(problem.Recipe.Schema):x8}");

    private static uint HashOf(TableSchema schema)
    {
        // Sites may write their dates differently, which changes nothing once they are read.
        var common = schema with { Features = [.. schema.Features.Select(column => column with { DateOrder = null })] };
        return XxHash32.HashToUInt32(JsonSerializer.SerializeToUtf8Bytes(common));
    }
}
