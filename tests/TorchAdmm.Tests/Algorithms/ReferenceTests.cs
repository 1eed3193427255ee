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

    private static readonly Dictionary<string, double[]> WithLocalSteps = JsonSerializer.Deserialize<Dictionary<string, double[]>>(
        File.ReadAllText(Repository.Fixture("reference/local_steps.json"))
    )!;

    public static TheoryData<string> LocalCases => [.. WithLocalSteps.Keys];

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

    [Theory]
    [MemberData(nameof(LocalCases))]
    public void Every_agent_matches_under_local_steps(string name)
    {
        string[] words = name.Split(' ');
        var options = new AdmmOptions
        {
            Algorithm = Enum.Parse<Algorithm>(words[0].Split('-')[0], ignoreCase: true),
            Lag = words[0] == "catg-lagging" ? 3 : null,
            LocalOptimizer =
                words[1] == "Sgd"
                    ? model => torch.optim.SGD(model.parameters(), 0.05, momentum: 0.8)
                    : model => torch.optim.AdamW(model.parameters(), 0.02, beta2: 0.99, weight_decay: 0.1),
            LocalSteps = int.Parse(words[2], CultureInfo.InvariantCulture),
            Topology = Topology.Load(Repository.Fixture("reference/small.edges")),
            DampedDirections = 0,
            Tracking = TrackingSettings.Unadapted,
            Gamma = 0.1,
            Rho = 1.5,
            Alpha = 0.9,
        };
        options = options.Algorithm switch
        {
            Algorithm.FedAvg => options,
            Algorithm.DiLoCo => options with { OuterLearningRate = 0.7, OuterMomentum = 0.6 },
            Algorithm.SparseLoCo => options with { OuterLearningRate = 0.8, OuterMomentum = 0.95, Compressor = Compressor.TopK(2) },
            _ => options with { OuterLearningRate = 1.5, Compressor = options.Algorithm == Algorithm.Catg ? Compressor.TopK(2) : null },
        };
        using var shards = SmallShards();
        double[] start = [.. Enumerable.Range(0, 6).Select(i => i / 16.0 - 0.125)];

        foreach (bool off in new[] { false, true })
            Toys.WithoutSimd(off, () => Toys.Near(WithLocalSteps[name], RunAgents(shards, options, 36, start), 1e-10));
    }

    private static double[] RunAgents(Partition shards, AdmmOptions options, int rounds, double[]? start = null) =>
        [
            .. InProcessPeers
                .Run(shards.Count, peers =>
                {
                    using var model = torch.nn.Linear(6, 1, hasBias: false, dtype: ScalarType.Float64);
                    model.weight.Write(0, start ?? new double[6]);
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
