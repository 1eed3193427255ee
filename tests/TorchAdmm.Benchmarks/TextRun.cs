using System.Diagnostics;
using System.Text.Json;
using System.Text.Json.Serialization;
using Samples;

namespace TorchAdmm.Benchmarks;

/// <summary>One run of a language model across agents, by the sample's own loop. runs/own_optimizer.py sets it up as JSON.</summary>
internal sealed record TextRun
{
    private const int Windows = 4;

    public static readonly JsonSerializerOptions Json = new(JsonSerializerDefaults.Web)
    {
        Converters = { new JsonStringEnumConverter() },
        UnmappedMemberHandling = JsonUnmappedMemberHandling.Disallow,
    };

    public bool Iid { get; init; }

    public int Agents { get; init; } = 8;

    public int Steps { get; init; } = 1000;

    public double Rate { get; init; }

    public int Seed { get; init; }

    public double? Share { get; init; }

    public ValuePrecision? Values { get; init; }

    public AdmmOptions Options { get; init; } = new();

    /// <summary>If given, the run is a simulation with these faults.</summary>
    public NetworkFaults? Faults { get; init; }

    public static void Print(string job) =>
        Console.WriteLine(JsonSerializer.Serialize(JsonSerializer.Deserialize<TextRun>(job, Json)!.Run(), Json));

    private Result Run()
    {
        torch.set_num_threads(1);
        var texts = Corpus.Fortunes();
        using var shards = new Partition([.. Enumerable.Range(0, Agents).Select(rank => Shard(texts, rank))]);
        var clock = Stopwatch.StartNew();
        var (model, bytes) = Faults is null ? TrainOnThreads(shards) : Simulate(shards);
        using (model)
        {
            return new(
                clock.Elapsed.TotalSeconds,
                bytes / Steps,
                8.0 * (Agents - 1) / Agents * model.parameters().Sum(parameter => parameter.numel()),
                texts.Average(text => Languages.BitsAByte(model, text.Validation, Languages.Context)),
                texts.Average(text => Languages.BitsAByte(model, text.Test, Languages.Context))
            );
        }
    }

    // By site, the languages are dealt out in blocks: several to an agent, or one to several neighbouring agents.
    private Dataset Shard(Corpus[] texts, int rank)
    {
        int first = rank * texts.Length / Agents,
            end = Math.Max(first + 1, (rank + 1) * texts.Length / Agents);
        return Corpus.Windows(
            [.. (Iid ? texts : texts[first..end]).Select(text => text.Train)],
            Steps * Windows,
            Languages.Context,
            1000 * Seed + rank
        );
    }

    private static Model CreateModel() => new ByteTransformer();

    private AdmmOptions Complete(AdmmOptions options) =>
        options with
        {
            Seed = Seed,
            Compressor = Share is { } share
                ? Compressor.TopK(
                    share,
                    Values ?? (options.Algorithm == Algorithm.SparseLoCo ? ValuePrecision.Bits2 : ValuePrecision.Bits1)
                )
                : null,
        };

    private (Model, double) TrainOnThreads(Partition shards)
    {
        using var source = new ModelSource(CreateModel, Seed);
        Model[] models = [.. shards.Select(_ => (Model)source.Copy())];
        long[] sent = new long[Agents];
        InProcessPeers.Run(Agents, peers =>
            sent[peers.Rank] = Languages.Train(
                models[peers.Rank],
                shards[peers.Rank].Batches(Windows, Steps),
                Steps,
                Rate,
                peers,
                Complete(Options)
            )
        );
        return (source.Release(models[0]), sent.Average());
    }

    private (Model, double) Simulate(Partition shards)
    {
        var options = new TrainingOptions
        {
            LocalOptimizer = model => torch.optim.AdamW(model.parameters(), Rate, beta2: 0.99),
            BatchSize = Windows,
            Rounds = Steps,
            WarmUpRounds = Languages.WarmUp,
            MeasureEvery = Steps,
            Threads = 1,
            Faults = Faults,
        };
        var run = Simulation.Train(CreateModel, Languages.Loss, shards, (TrainingOptions)Complete(options));
        return (run.Model, run.Final.BytesPerAgent);
    }

    private sealed record Result(double Seconds, double Bytes, double AllReduceBytes, double Validation, double Test);
}
