using TorchAdmm;
using static TorchSharp.torch;

namespace Samples;

/// <summary>Each site numbers the same classes in its own way. They share the features, and each keeps its own last layer.</summary>
internal static class PersonalHeads
{
    public static void Run()
    {
        using var scope = NewDisposeScope();
        using var data = Toy.Data();
        using var shards = Partitioner.Iid.Split(data, 6);
        AgentData<Batch>[] sites =
        [
            .. from site in shards.Index()
            let rows = new Dataset(site.Item.Features, (site.Item.Labels + site.Index) % 3).Holdout(0.25)
            select new AgentData<Batch>(rows.Train.Batches(32), rows.Test.Batches(256)),
        ];
        var workload = new Workload<nn.Module<Tensor, Tensor>, Batch>(Create, Losses.CrossEntropy.Invoke)
        {
            Metrics =
            {
                ["accuracy"] = (model, batch) => model.call(batch.Features).argmax(1).eq(batch.Labels).@float().mean().item<float>(),
            },
        };

        #region personal
        var options = new TrainingOptions { Rounds = 600, MeasureEvery = 600 };
        using var shared = Simulation.Train(workload, sites, options);
        using var personal = Simulation.Train(workload, sites, options with { IsPersonal = name => name.Split('.')[0] == "head" });
        #endregion

        Console.WriteLine(
            $"Test accuracy: {shared.Final.TestAccuracy:P1} with one model, and {personal.Final.TestAccuracy:P1} with personal heads"
        );
        if (!(personal.Final.TestAccuracy > shared.Final.TestAccuracy + 0.3))
            throw new InvalidOperationException("Personal heads should have beaten one shared model.");
    }

    private static TorchSharp.Modules.Sequential Create() =>
        nn.Sequential(("body", nn.Linear(20, 64)), ("relu", nn.ReLU()), ("head", nn.Linear(64, 3)));
}
