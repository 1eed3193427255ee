using System.Runtime.ExceptionServices;

namespace TorchAdmm;

/// <summary>Runs your own training loop once for each agent, on threads of this process.</summary>
public static class InProcessPeers
{
    /// <summary>Each agent needs a thread.</summary>
    internal const int MaxAgents = 10_000;

    /// <summary>Runs the loop for every agent and waits for them all. If one throws, the rest stop and its exception is rethrown.</summary>
    /// <param name="agents">The number of agents, from 1 to 10,000.</param>
    /// <param name="loop">One agent's work.</param>
    /// <param name="cancellationToken">Stops each agent at its next message.</param>
    public static void Run(int agents, Action<PeerGroup> loop, CancellationToken cancellationToken = default)
    {
        ArgumentNullException.ThrowIfNull(loop);
        Run(
            agents,
            peers =>
            {
                loop(peers);
                return 0;
            },
            cancellationToken
        );
    }

    /// <inheritdoc cref="Run(int, Action{PeerGroup}, CancellationToken)"/>
    /// <returns>What each agent returned, by rank.</returns>
    public static TResult[] Run<TResult>(int agents, Func<PeerGroup, TResult> loop, CancellationToken cancellationToken = default)
    {
        ArgumentNullException.ThrowIfNull(loop);
        var network = new LocalNetwork(agents);
        var results = new TResult[agents];
        using var singleThreaded = new TorchThreads(1);
        RunOnThreads(network, rank => results[rank] = loop(network.Peers[rank]), cancellationToken);
        return results;
    }

    internal static void RunOnThreads(LocalNetwork network, Action<int> work, CancellationToken cancellationToken = default)
    {
        List<Exception> failures = [];
        void RunAgent(int rank)
        {
            try
            {
                TorchThreads.AdoptOnThisThread();
                work(rank);
            }
            catch (Exception failure)
            {
                lock (failures)
                    failures.Add(failure);
                network.Stop();
            }
        }

        using var stopOnCancel = cancellationToken.Register(network.Stop);
        var threads = network.Peers.Select(peers => new Thread(() => RunAgent(peers.Rank)) { IsBackground = true }).ToList();
        threads.ForEach(thread => thread.Start());
        threads.ForEach(thread => thread.Join());

        // A failing agent says goodbye while it unwinds, so a neighbour's complaint can be recorded before the cause.
        if (failures.Count == 0)
            return;
        var cause = failures.MinBy(failure =>
            failure switch
            {
                LocalNetwork.StoppedException => 2,
                PeerException => 1,
                _ => 0,
            }
        )!;
        if (cause is OperationCanceledException or PeerException)
            cancellationToken.ThrowIfCancellationRequested();
        ExceptionDispatchInfo.Throw(cause);
    }
}
