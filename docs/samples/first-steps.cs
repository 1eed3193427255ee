// The first notebook as a single-file program. From the repository's root: dotnet run docs/samples/first-steps.cs
#:project ../../src/TorchAdmm.Plotting
#:package TorchSharp-cpu
#:property PublishAot=false
#:property UseCurrentRuntimeIdentifier=true

using TorchAdmm;
using TorchAdmm.Plotting;
using static TorchSharp.torch;

using var data = SyntheticData.MakeClassification(5000, 20, new() { Informative = 8, Classes = 4, Separation = 2 });
var (train, test) = data.Holdout(0.2);
using var shards = Partitioner.Dirichlet(alpha: 0.3).Split(train, agents: 8);

using var run = Simulation.Train(
    () => nn.Sequential(nn.Linear(20, 128), nn.ReLU(), nn.Linear(128, 4)),
    Losses.CrossEntropy,
    shards,
    new() { Topology = Topology.Ring(8), TestData = test });

Report.Save("artifacts/first-steps.html", run, shards);
Console.WriteLine($"Test accuracy {run.Final.TestAccuracy:P1}, with {run.BytesPerAgentRound / run.AllReduceBytesPerAgentRound:P1} of all-reduce's bytes.");
Console.WriteLine("The charts are in artifacts/first-steps.html.");
