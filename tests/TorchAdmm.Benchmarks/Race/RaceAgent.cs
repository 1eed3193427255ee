using System.Diagnostics;
using System.Text.Json;
using Samples;
using TorchAdmm.Nats;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>
/// The C# side of runs/time_to_target.py, and the twin of runs/race/pytorch_agent.py. It answers each line of its input, a trial, with a result.
/// Given a server it is one agent. Without one it is all of them, which gives the same model and serves the search.
/// A trial of no steps measures the link.
/// </summary>
internal sealed record RaceAgent(string Data, string Task, string? Server = null, int Rank = 0)
{
    private int BatchSize => Task == "fashion" ? 32 : 4;

    public void Serve()
    {
        torch.set_num_threads(1);
        int[] ranks = Server is null ? [.. Enumerable.Range(0, RaceData.Agents)] : [Rank];
        using var shards = new Partition(ranks.Select(rank => RaceData.Read(Data, Task, rank)));
        using Dataset validation = RaceData.Read(Data, Task, "validation"),
            test = RaceData.Read(Data, Task, "test");
        using var peers = Server is null
            ? null
            : NatsPeers.Connect(
                new()
                {
                    Servers = Server,
                    RunId = FormattableString.Invariant($"race-{Task}"),
                    Rank = Rank,
                    Agents = RaceData.Agents,
                }
            );
        while (Console.ReadLine() is { } line)
        {
            var trial = JsonSerializer.Deserialize<Trial>(line, TextRun.Json)!;
            using var source = new ModelSource(CreateModel, trial.Seed);
            Model[] models = [.. ranks.Select(_ => (Model)source.Copy())];
            object result = trial.Steps == 0 ? Profile(models[0], shards[0], peers!) : Run(trial, models, shards, peers, validation, test);
            Console.WriteLine(JsonSerializer.Serialize(result, TextRun.Json));
        }
    }

    private Result Run(Trial trial, Model[] models, Partition shards, PeerGroup? peers, Dataset validation, Dataset test)
    {
        var (clock, stepping) = (Stopwatch.StartNew(), new Stopwatch());
        IEnumerable<Batch> Batches(int shard)
        {
            stepping.Start();
            foreach (var batch in shards[shard].Batches(BatchSize, trial.Steps, trial.Seed))
                yield return batch;
            stepping.Stop();
        }

        long before = peers?.Mailbox.BytesSent ?? 0;
        try
        {
            double sent = peers is null
                ? InProcessPeers.Run(models.Length, each => Train(trial, models[each.Rank], Batches(each.Rank), each)).Average()
                : Train(trial, models[0], Batches(0), peers) - before;
            var result = new Result(clock.Elapsed.TotalSeconds, stepping.Elapsed.TotalSeconds, sent);
            return Rank == 0 && trial.Scored
                ? result with
                {
                    Validation = Score(models[0], validation),
                    Test = Score(models[0], test),
                }
                : result;
        }
        catch (DivergenceException) when (peers is null)
        {
            return new(Seconds: 0, Stepping: 0, Bytes: 0);
        }
    }

    private double[] Profile(Model model, Dataset shard, PeerGroup peers)
    {
        var link = LinkProfile.Measure(peers, () => Loss(model, shard.Slice(0, BatchSize)).backward());
        return [link.MegabitsPerSecond, link.RoundTrip.TotalSeconds, link.Step.TotalSeconds];
    }

    private Tensor Loss(Model model, Batch batch) =>
        Task == "fashion" ? functional.cross_entropy(model.call(batch.Features), batch.Labels) : Languages.Loss(model, batch);

    private Model CreateModel() =>
        Task == "fashion" ? Sequential(Linear(RaceData.Pixels, 128), ReLU(), Linear(128, 10)) : new ByteTransformer();

    private long Train(Trial trial, Model model, IEnumerable<Batch> batches, PeerGroup peers)
    {
        if (Task != "fashion")
            return Languages.Train(model, batches, trial.Steps, trial.Rate, peers, trial.Options);

        using TorchSharp.Modules.OptimizerHelper own =
            trial.Optimizer == "sgd"
                ? torch.optim.SGD(model.parameters(), trial.Rate, momentum: 0.9)
                : torch.optim.Adam(model.parameters(), trial.Rate);
        var schedule = torch.optim.lr_scheduler.LambdaLR(own, step => Languages.WarmUpThenCosine(step, trial.Steps));
        using var optimizer = CompressedAdmm.Wrap(own, model, peers, trial.Options);
        foreach (var batch in batches)
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            Loss(model, batch).backward();
            optimizer.step();
            schedule.step();
        }

        optimizer.Finish();
        return optimizer.BytesSent;
    }

    /// <summary>Bits a byte, or the percentage of errors.</summary>
    private double Score(Model model, Dataset rows)
    {
        using var scope = torch.NewDisposeScope();
        using var notRecording = torch.no_grad();
        return Task == "fashion"
            ? 100 * model.call(rows.Features).argmax(1).ne(rows.Labels).@float().mean().ToDouble()
            : rows.Batches(64).Average(batch => Languages.Loss(model, batch).item<float>()) / Math.Log(2);
    }

    private sealed record Result(double Seconds, double Stepping, double Bytes, double? Validation = null, double? Test = null);

    private sealed record Trial(Algorithm Method, int Steps, double Rate, string Optimizer = "adam", int Seed = 0, bool Scored = true)
    {
        public int? LocalSteps { get; init; }

        public double? Share { get; init; }

        public double? OuterRate { get; init; }

        public double? OuterMomentum { get; init; }

        /// <summary>Mbit/s, then the round trip and the step in seconds.</summary>
        public double[]? Link { get; init; }

        public AdmmOptions Options =>
            new()
            {
                Algorithm = Method,
                LocalSteps = LocalSteps,
                Compressor = Share is { } share
                    ? Compressor.TopK(share, Method == Algorithm.SparseLoCo ? ValuePrecision.Bits2 : ValuePrecision.Bits1)
                    : null,
                OuterLearningRate = OuterRate,
                OuterMomentum = OuterMomentum,
                Link = Link is [var megabits, var roundTrip, var step]
                    ? new(megabits, TimeSpan.FromSeconds(roundTrip), TimeSpan.FromSeconds(step))
                    : null,
                Seed = Seed,
            };
    }
}
