using System.Globalization;
using System.Text.Json;

namespace TorchAdmm.Tests;

/// <summary>Every rule against an independent NumPy implementation, on five agents with uneven shards and degrees.</summary>
public class ReferenceTests
{
    private static readonly JsonElement[] Cases =
    [
        .. JsonSerializer
            .Deserialize<JsonElement>(File.ReadAllText(Repository.Fixture("reference/expected.json")))
            .GetProperty("cases")
            .EnumerateArray(),
    ];

    public static TheoryData<int> Indices => [.. Enumerable.Range(0, Cases.Length)];

    [Theory]
    [MemberData(nameof(Indices))]
    public void Every_agent_matches_with_and_without_simd(int index)
    {
        var expected = Cases[index];
        string compressor = expected.GetProperty("compressor").GetString()!;
        var options = Cli.PaperTask.Options with
        {
            Algorithm = Enum.Parse<Algorithm>(expected.GetProperty("algorithm").GetString()!, ignoreCase: true),
            Compressor = compressor == "none" ? Compressor.None : Compressor.TopK(compressor[^1] - '0'),
            Topology = Topology.Load(Repository.Fixture("reference/small.edges")),
        };
        using var shards = SmallShards();
        double[] weights =
        [
            .. expected.GetProperty("x").EnumerateArray().SelectMany(agent => agent.EnumerateArray()).Select(value => value.GetDouble()),
        ];

        foreach (bool off in new[] { false, true })
            Toys.WithoutSimd(off, () => Toys.Near(weights, RunAgents(shards, options, expected.GetProperty("rounds").GetInt32()), 1e-10));
    }

    [Theory]
    [MemberData(nameof(Indices))]
    public void The_command_line_reports_the_same_metrics(int index)
    {
        var expected = Cases[index];
        string data = Repository.Fixture("reference/small.csv"),
            edges = Repository.Fixture("reference/small.edges");
        var (algorithm, compressor, rounds) = (
            expected.GetProperty("algorithm"),
            expected.GetProperty("compressor"),
            expected.GetProperty("rounds")
        );

        var result = Tool.Run(
            $"train --preset paper --data {data} --topology {edges} --algorithm {algorithm} --compressor {compressor} --rounds {rounds} --json"
        );

        Assert.Equal(expected.GetProperty("gradient_norm").GetDouble(), result["gradient_norm"], 1e-10);
        Assert.Equal(expected.GetProperty("consensus_error").GetDouble(), result["consensus_error"], 1e-10);
    }

    private static double[] RunAgents(Partition shards, AdmmOptions options, int rounds) =>
        [
            .. InProcessPeers
                .Run(shards.Count, peers =>
                {
                    using var model = torch.nn.Linear(6, 1, hasBias: false, dtype: ScalarType.Float64);
                    torch.nn.init.zeros_(model.weight);
                    using var optimizer = new CompressedAdmm(model, peers, options);
                    foreach (var batch in shards[peers.Rank].Batches(TrainingOptions.FullBatch, rounds))
                    {
                        using var scope = torch.NewDisposeScope();
                        optimizer.zero_grad();
                        Losses.Logistic.WithNonconvexPenalty(0.01)(model, batch).backward();
                        optimizer.step();
                    }

                    double[] own = model.Weights();
                    optimizer.Finish();
                    return own;
                })
                .SelectMany(weights => weights),
        ];

    private static Partition SmallShards()
    {
        using var scope = torch.NewDisposeScope();
        var table = torch
            .tensor(
                File.ReadLines(Repository.Fixture("reference/small.csv"))
                    .Skip(1)
                    .SelectMany(line => line.Split(','))
                    .Select(cell => double.Parse(cell, CultureInfo.InvariantCulture))
                    .ToArray()
            )
            .view(-1, 7);
        using var data = new Dataset(table.narrow(1, 0, 6), table.select(1, 6));
        return Partitioner.Contiguous.Split(data, 5);
    }
}
