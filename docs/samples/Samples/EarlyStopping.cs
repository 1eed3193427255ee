using TorchAdmm;
using TorchSharp;

namespace Samples;

/// <summary>Agents judge their mean model on their own validation rows, lower the rate on a plateau, and stop together.</summary>
internal static class EarlyStopping
{
    public static void Run() => InProcessPeers.Run(4, Train);

    private static void Train(PeerGroup peers)
    {
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);
        var (train, validation) = shard.Holdout(0.2);
        using var optimizer = new CompressedAdmm(model, peers, new() { LocalOptimizer = m => torch.optim.Adam(m.parameters(), 0.005) });

        #region early-stopping
        var plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor: 0.3, patience: 1);
        double best = double.PositiveInfinity;
        for (int epoch = 0, worse = 0; epoch < 200 && worse < 4; epoch++)
        {
            foreach (var batch in train.Batches(32, rounds: 25, seed: epoch))
            {
                using var scope = torch.NewDisposeScope();
                optimizer.zero_grad();
                Losses.CrossEntropy(model, batch).backward();
                optimizer.step();
            }

            double own;
            using (optimizer.UseMeanModel())
            using (torch.NewDisposeScope())
                own = Losses.CrossEntropy(model, new(validation.Features, validation.Labels)).ToDouble();

            double[] sums = optimizer.AgreeOnSum(own * validation.Rows, validation.Rows);
            double loss = sums[0] / sums[1]; // the same bits on every agent, so all decide alike
            plateau.step(loss);
            (best, worse) = loss < best ? (loss, 0) : (best, worse + 1);
        }

        optimizer.Finish();
        #endregion

        Toy.Score($"Agent {peers.Rank}, stopped after {optimizer.Round} rounds at a validation loss of {best:0.000}", model);
        train.Dispose();
        validation.Dispose();
    }
}
