using static TorchSharp.torch.nn.functional;

namespace TorchAdmm.Benchmarks;

/// <summary>Tramèr and Boneh's CNN on Fashion-MNIST under privacy, on one core. It prints the test accuracy, ε and the share of all-reduce's bytes.</summary>
internal static class PrivateAccuracy
{
    private const double Delta = 1e-5;
    private const int Sites = 8;

    /// <param name="method">published, ours, allreduce, or alone, which gives the mean of the sites.</param>
    /// <param name="isCnn">Whether sites train that CNN. Otherwise they train an MLP, which takes a tenth of the time.</param>
    /// <param name="epsilon">Each site's budget. The published recipe gives its noise instead.</param>
    /// <param name="seed">Deals the rows, and draws the weights.</param>
    public static void Print(string method, bool isCnn, double epsilon, int seed)
    {
        torch.set_num_threads(1);
        using var scope = torch.NewDisposeScope();
        var (most, rest, test) = FashionImages.Read(FashionImages.Folder);

        // The recipe takes pixels from 0 to 1.
        Dataset FromZeroToOne(Tensor images, Tensor labels) => new((images - images.min()) / (images.max() - images.min()), labels);
        using var train = FromZeroToOne(torch.cat([most.Features, rest.Features]), torch.cat([most.Labels, rest.Labels]));
        using var scored = FromZeroToOne(test.Features, test.Labels);
        Array.ForEach([most, rest, test], data => data.Dispose());

        using var shards = Partitioner.Dirichlet(alpha: 0.5).Split(train, Sites, seed);
        Outcome[] outcomes = method switch
        {
            "published" => [Published(train, scored, seed)],
            "alone" => [.. shards.Select(shard => AtSites([shard], scored, Algorithm.Catg, isCnn, epsilon, seed))],
            _ => [AtSites([.. shards], scored, method == "allreduce" ? Algorithm.AllReduce : Algorithm.Catg, isCnn, epsilon, seed)],
        };
        double accuracy = outcomes.Average(outcome => outcome.Accuracy);
        double spent = outcomes.Max(outcome => outcome.Epsilon);
        Console.WriteLine(FormattableString.Invariant($"{accuracy:F4} {spent:F3} {outcomes[0].Bytes:F5}"));
    }

    /// <summary>One agent in a loop of its own: batches of 2,048, SGD at 4 with momentum 0.9, a noise multiplier of 2.15, and 40 epochs.</summary>
    private static Outcome Published(Dataset train, Dataset test, int seed)
    {
        const int Batch = 2048;
        int steps = 40 * train.Rows / Batch;
        double epsilon = Accountant.Epsilon([new(2.15, (double)Batch / train.Rows, steps)], Delta);
        torch.manual_seed(seed);
        using var model = PrivateModels.Cnn();
        using var sgd = torch.optim.SGD(model.parameters(), 4, momentum: 0.9);
        using var privacy = new PrivateGradients(model, train.Rows, Batch, steps, new(epsilon) { Delta = Delta, ClipNorm = 0.1 });
        while (privacy.StepsLeft > 0)
        {
            privacy.Backward(rows => cross_entropy(model.call(train.Features.index_select(0, rows)), train.Labels.index_select(0, rows)));
            sgd.step();
        }

        using var noGradient = torch.no_grad();
        return new(model.call(test.Features).argmax(1).eq(test.Labels).@double().mean().ToDouble(), privacy.Spent.Epsilon);
    }

    /// <summary>Every method gets the same noise, and the default length, clip and learning rate.</summary>
    private static Outcome AtSites(Dataset[] shards, Dataset test, Algorithm algorithm, bool isCnn, double epsilon, int seed)
    {
        var options = new TrainingOptions
        {
            Privacy = new(epsilon) { Delta = Delta },
            Algorithm = algorithm,
            BatchSize = 128,
            MeasureEvery = int.MaxValue,
            WeightByRows = true,
            TestData = test,
            Threads = 1,
            Seed = seed,
        };
        using var run = Simulation.Train(isCnn ? PrivateModels.Cnn : PrivateModels.Mlp, Losses.CrossEntropy, shards, options);
        double bytes = shards.Length == 1 ? 0 : run.BytesPerAgentRound / run.AllReduceBytesPerAgentRound;
        return new(run.Final.TestAccuracy!.Value, run.Privacy.Max(report => report.Epsilon), bytes);
    }

    /// <param name="Accuracy">On the test images.</param>
    /// <param name="Epsilon">The most that a site has spent.</param>
    /// <param name="Bytes">As a share of all-reduce's.</param>
    private sealed record Outcome(double Accuracy, double Epsilon, double Bytes = 0);
}
