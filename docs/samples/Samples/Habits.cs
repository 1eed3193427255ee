using TorchAdmm;
using TorchSharp;

namespace Samples;

/// <summary>Parameter groups, another optimizer, a scheduler, clipping and checkpoints.</summary>
internal static class Habits
{
    public static void Run()
    {
        var folder = Directory.CreateTempSubdirectory();
        InProcessPeers.Run(4, peers => Train(peers, folder.FullName));

        // The second run resumes from the first one's last checkpoint.
        InProcessPeers.Run(4, peers => Train(peers, folder.FullName));
        folder.Delete(recursive: true);
    }

    private static void Train(PeerGroup peers, string folder)
    {
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);

        #region habits
        var options = new AdmmOptions { InnerOptimizer = m => torch.optim.AdamW(m.parameters()) };
        var biases = new ParameterGroup(model.parameters().Where(p => p.dim() == 1)) { Momentum = 0.8 };
        using var optimizer = new CompressedAdmm(model, peers, options, [biases]);
        var scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr: 0.005, total_steps: 1001);
        optimizer.Schedulers.Add(scheduler); // so that checkpoints hold its state

        string checkpoint = Path.Combine(folder, $"agent-{peers.Rank}");
        if (File.Exists(checkpoint))
            optimizer.LoadCheckpoint(checkpoint);

        foreach (var batch in shard.Batches(32, rounds: 1000, start: optimizer.Round))
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            Losses.CrossEntropy(model, batch).backward();
            torch.nn.utils.clip_grad_norm_(model.parameters(), 5);
            optimizer.step();
            scheduler.step();
            if (optimizer.Round % 400 == 0)
                optimizer.SaveCheckpoint(checkpoint);
        }

        optimizer.Finish();
        #endregion

        Toy.Score($"Agent {peers.Rank}", model);
    }
}
