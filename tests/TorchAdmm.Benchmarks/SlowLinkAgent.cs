using System.Diagnostics;
using System.IO.Compression;
using System.Text.Json;
using TorchAdmm.Nats;
using static TorchSharp.torch.nn;

namespace TorchAdmm.Benchmarks;

/// <summary>Our side of runs/slow_link.py: a user's own loop over NATS, the twin of runs/ddp_agent.py.</summary>
internal static class SlowLinkAgent
{
    private const int Agents = 4,
        TrainRows = 55_000;

    public static void Run(string json)
    {
        var job = JsonSerializer.Deserialize<Job>(json, JsonSerializerOptions.Web)!;
        torch.set_num_threads(1);
        using var scope = torch.NewDisposeScope();
        Tensor Read(string name, int header)
        {
            using var bytes = new MemoryStream();
            using (var stream = new GZipStream(File.OpenRead(Path.Combine(job.Data, name + "-ubyte.gz")), CompressionMode.Decompress))
                stream.CopyTo(bytes);
            return torch.tensor(bytes.ToArray()[header..]);
        }

        var (images, labels) = (Read("train-images-idx3", 16).view(-1, 784), Read("train-labels-idx1", 8).@long());
        var sample = images.narrow(0, 0, 5000).@float();
        Dataset Rows(Tensor x, Tensor y) => new((x.@float() - sample.mean()) / sample.std(), y);
        var own = torch.TensorIndex.Slice(job.Rank, TrainRows, Agents);
        using Dataset shard = Rows(images[own], labels[own]),
            validation = Rows(images[TrainRows..], labels[TrainRows..]);
        using var test = Rows(Read("t10k-images-idx3", 16).view(-1, 784), Read("t10k-labels-idx1", 8).@long());
        using var peers = NatsPeers.Connect(
            new()
            {
                Servers = $"nats://{job.Hub}:4222",
                RunId = "benchmark",
                Rank = job.Rank,
                Agents = Agents,
            }
        );

        foreach (var trial in job.Trials)
        {
            torch.manual_seed(0);
            using var model = Sequential(Linear(784, 128), ReLU(), Linear(128, 10));
            var (stepping, seconds) = Train(model, peers, shard, trial);
            double Accuracy(Dataset data) => model.call(data.Features).argmax(1).eq(data.Labels).@float().mean().ToDouble();
            if (job.Rank == 0)
                Console.WriteLine(
                    JsonSerializer.Serialize(
                        new
                        {
                            seconds,
                            stepping,
                            validation = Accuracy(validation),
                            test = Accuracy(test),
                        }
                    )
                );
        }
    }

    private static (double Stepping, double Seconds) Train(Model model, PeerGroup peers, Dataset shard, Trial trial)
    {
        var options = new AdmmOptions
        {
            LearningRate = trial.Lr,
            Momentum = 0.9,
            Gamma = trial.Gamma,
            DampedDirections = trial.Damping,
        };
        using var optimizer = new CompressedAdmm(model, peers, options);
        var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, trial.Rounds);
        var clock = Stopwatch.StartNew();
        foreach (var (x, y) in shard.Batches(32, trial.Rounds))
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            functional.cross_entropy(model.call(x), y).backward();
            optimizer.step();
            schedule.step();
        }

        double stepping = clock.Elapsed.TotalSeconds;
        optimizer.Finish();
        return (stepping, clock.Elapsed.TotalSeconds);
    }

    private sealed record Job(int Rank, string Hub, string Data, Trial[] Trials);

    private sealed record Trial(int Rounds, double Lr, double Gamma, int Damping);
}
