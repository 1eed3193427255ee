using TorchAdmm;
using TorchAdmm.Mpi;
using TorchAdmm.Nats;
using TorchSharp;

namespace Samples;

/// <summary>An ordinary training loop with our optimizer, and three ways to run it.</summary>
internal static class OwnLoop
{
    public static void Train(PeerGroup peers)
    {
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);
        using var loss = torch.nn.CrossEntropyLoss();

        #region own-loop
        using var optimizer = new CompressedAdmm(model, peers); // was: torch.optim.SGD(model.parameters(), 0.03, 0.9)
        foreach (var (x, y) in shard.Batches(32, rounds: 1000))
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            loss.call(model.call(x), y).backward();
            optimizer.step();
        }

        optimizer.Finish(); // now every agent holds the same model
        #endregion

        Toy.Score($"Agent {peers.Rank}", model);
    }

    public static void OnThreads()
    {
        #region threads
        InProcessPeers.Run(agents: 4, Train);
        #endregion
    }

    public static void UnderMpi()
    {
        #region mpi
        using var peers = MpiPeers.Connect();
        Train(peers);
        #endregion
    }

    public static void OverNats(string address, int rank)
    {
        #region nats
        using var peers = NatsPeers.Connect(
            new()
            {
                Servers = address,
                RunId = "sample",
                Rank = rank,
                Agents = 4,
            }
        );
        Train(peers);
        #endregion
    }
}
