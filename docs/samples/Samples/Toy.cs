using TorchAdmm;
using TorchSharp;
using static TorchSharp.torch;

namespace Samples;

/// <summary>The problem that the samples share: 20 features and 3 classes.</summary>
internal static class Toy
{
    public static Dataset Data() =>
        SyntheticData.MakeClassification(
            4000,
            20,
            new()
            {
                Informative = 6,
                Classes = 3,
                Separation = 2,
            }
        );

    public static nn.Module<Tensor, Tensor> Model() => nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 3));

    /// <summary>Every agent makes the same rows here and keeps its own part. A real one would load its own.</summary>
    public static Dataset ShardOf(PeerGroup peers)
    {
        using var data = Data();
        using var shards = Partitioner.Dirichlet(0.5).Split(data, peers.Agents);
        return new(shards[peers.Rank].Features, shards[peers.Rank].Labels);
    }

    public static void Score(string name, nn.Module<Tensor, Tensor> model)
    {
        using var scope = NewDisposeScope();
        using var data = Data();
        double accuracy = model.call(data.Features).argmax(1).eq(data.Labels).@float().mean().ToDouble();
        Console.WriteLine($"{name}: accuracy {accuracy:P1} on all agents' rows");
        if (accuracy < 0.85)
            throw new InvalidOperationException("The sample should have reached 85%.");
    }
}
