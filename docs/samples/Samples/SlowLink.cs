using TorchAdmm;
using TorchSharp;

namespace Samples;

/// <summary>Measures the links, and lets them decide what is sent and how often.</summary>
internal static class SlowLink
{
    public static void Run() => InProcessPeers.Run(agents: 4, Train);

    private static void Train(PeerGroup peers)
    {
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);
        using var adamW = torch.optim.AdamW(model.parameters(), 0.01);
        using var few = shard.Subset(Enumerable.Range(0, 32));
        var typical = new Batch(few.Features, few.Labels);

        #region slow-link
        var link = LinkProfile.Measure(peers, () => Losses.CrossEntropy(model, typical).backward());
        using var optimizer = CompressedAdmm.Wrap(adamW, model, peers, new() { Link = link });
        #endregion

        foreach (var batch in shard.Batches(32, rounds: 500))
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            Losses.CrossEntropy(model, batch).backward();
            optimizer.step();
        }

        optimizer.Finish();
        Toy.Score($"Agent {peers.Rank}, with the link {link}", model);
    }
}
