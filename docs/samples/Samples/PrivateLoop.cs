using TorchAdmm;
using TorchSharp;
using static TorchSharp.torch.nn.functional;

namespace Samples;

/// <summary>An ordinary training loop under differential privacy.</summary>
internal static class PrivateLoop
{
    public static void Run() => InProcessPeers.Run(4, Train);

    private static void Train(PeerGroup peers)
    {
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);
        var (features, labels) = (shard.Features, shard.Labels);

        #region private-loop
        using var optimizer = CompressedAdmm.Wrap(torch.optim.SGD(model.parameters(), 0.2), model, peers);
        using var privacy = new PrivateGradients(model, shard.Rows, batchSize: 64, steps: 300, new(Epsilon: 8)); // new
        while (privacy.StepsLeft > 0)
        {
            // In place of drawing a batch, zero_grad and backward:
            privacy.Backward(rows => cross_entropy(model.call(features[rows]), labels[rows]));
            optimizer.step();
        }

        optimizer.Finish();
        Console.WriteLine(privacy.Spent);
        #endregion

        Toy.Score($"Agent {peers.Rank}", model);
    }
}
