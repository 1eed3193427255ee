using TorchAdmm;
using TorchSharp;

// The first line calls torch before anything of ours has had a chance to run.
Console.WriteLine(torch.ones(3).sum().item<float>());
return Train();

[System.Runtime.CompilerServices.MethodImpl(System.Runtime.CompilerServices.MethodImplOptions.NoInlining)]
static int Train()
{
    using var data = SyntheticData.MakeClassification(1000, 10, new() { ClustersPerClass = 1, Separation = 2 });
    using var shards = Partitioner.ByLabel.Split(data, 4);
    using var run = Simulation.Train(() => torch.nn.Linear(10, 1), Losses.Logistic, shards, new() { Rounds = 300 });
    Console.WriteLine(run);
    return run.Final.TrainAccuracy > 0.9 ? 0 : 1;
}
