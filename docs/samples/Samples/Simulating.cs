using TorchAdmm;
using TorchAdmm.Plotting;

namespace Samples;

/// <summary>A whole network in one call, with losses of your own, tuning and charts.</summary>
internal static class Simulating
{
    public static void Run()
    {
        string folder = Directory.CreateTempSubdirectory().FullName;

        #region partition
        using var data = SyntheticData.MakeClassification(
            4000,
            20,
            new()
            {
                Informative = 6,
                Classes = 3,
                Separation = 2,
            }
        );
        var (train, test) = data.Holdout(0.2);
        using var shards = Partitioner.Dirichlet(alpha: 0.3).Split(train, agents: 8);
        #endregion

        #region simulate
        var options = new TrainingOptions
        {
            Topology = Topology.Torus(8),
            Rounds = 500,
            TestData = test,
        };
        using var run = Simulation.Train(Toy.Model, Losses.CrossEntropy.WithL2Penalty(1e-4), shards, options);
        Console.WriteLine($"{run.Final.TestAccuracy:P1} with {run.BytesPerAgentRound:N0} bytes an agent a round");
        #endregion

        #region losses
        LocalLoss robust = (model, batch) =>
        {
            var probability = model.call(batch.Features).softmax(1).gather(1, batch.Labels.unsqueeze(1));
            return (1 - probability.pow(0.7)).mean() / 0.7;
        };
        LocalLoss[] losses = [.. shards.Select((_, rank) => rank < 4 ? robust : Losses.CrossEntropy)];
        using var mixed = Simulation.Train(Toy.Model, losses, shards, options);
        #endregion

        #region compare
        var tuned = Simulation.Tune(Toy.Model, Losses.CrossEntropy, shards, options).Options;
        var comparison = Simulation.Compare(
            Toy.Model,
            Losses.CrossEntropy,
            shards,
            new Dictionary<string, TrainingOptions> { ["top 1%, tuned"] = tuned, ["sign"] = options with { Compressor = Compressor.Sign } }
        );
        Console.WriteLine(comparison);
        Chart.Convergence(comparison, Metric.TestAccuracy, Cost.Bytes).Save(Path.Combine(folder, "bytes.svg"));
        Report.Save(Path.Combine(folder, "report.html"), run, shards);
        #endregion

        Toy.Score("Mixed losses", mixed.Model);
        Console.WriteLine($"The chart and the report are in {folder}.");
        train.Dispose();
        test.Dispose();
    }
}
