using System.Runtime.CompilerServices;
using System.Runtime.ExceptionServices;

namespace TorchAdmm;

/// <summary>Runs your own training loop once for each agent, on threads of this process.</summary>
public static class InProcessPeers
{
    /// <summary>Each agent needs a thread.</summary>
    internal const int MaxAgents = 10_000;

    /// <summary>Runs the loop for every agent and waits for them all. If one throws, the rest stop and its exception is rethrown.</summary>
    /// <param name="agents">The number of agents, from 1 to 10,000.</param>
    /// <param name="loop">One agent's work. If it is asynchronous, it is awaited, and carries on from each await on the agent's thread.</param>
    /// <param name="cancellationToken">Stops each agent at its next message.</param>
    public static void Run(int agents, Action<PeerGroup> loop, CancellationToken cancellationToken = default)
    {
        ArgumentNullException.ThrowIfNull(loop);
        Run(
            agents,
            peers =>
            {
                if (loop.Method.IsDefined(typeof(AsyncStateMachineAttribute), inherit: false))
                    AgentThread.Run(() =>
                    {
                        loop(peers);
                        return null;
                    });
                else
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
        try
        {
            RunOnThreads(network, rank => results[rank] = RunToTheEnd(() => loop(network.Peers[rank])), cancellationToken);
            return results;
        }
        finally
        {
            foreach (var peers in network.Peers)
                peers.Dispose();
        }
    }

    /// <summary>As <see cref="Run(int, Action{PeerGroup}, CancellationToken)"/>, without blocking the caller.</summary>
    public static Task RunAsync(int agents, Func<PeerGroup, Task> loop, CancellationToken cancellationToken = default)
    {
        ArgumentNullException.ThrowIfNull(loop);
        return RunAsync(
            agents,
            async peers =>
            {
                await loop(peers);
                return 0;
            },
            cancellationToken
        );
    }

    /// <inheritdoc cref="RunAsync(int, Func{PeerGroup, Task}, CancellationToken)"/>
    /// <returns>What each agent returned, by rank.</returns>
    public static async Task<TResult[]> RunAsync<TResult>(
        int agents,
        Func<PeerGroup, Task<TResult>> loop,
        CancellationToken cancellationToken = default
    )
    {
        var running = Task.Factory.StartNew(
            () => Run(agents, loop, cancellationToken),
            cancellationToken,
            TaskCreationOptions.LongRunning,
            TaskScheduler.Default
        );
        return await Task.WhenAll(await running.ConfigureAwait(false)).ConfigureAwait(false);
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

    // A loop that is not asynchronous gets no synchronization context, since it may block on a task of its own.
    private static TResult RunToTheEnd<TResult>(Func<TResult> loop)
    {
        var type = typeof(TResult);
        bool isValueTask = type == typeof(ValueTask) || (type.IsGenericType && type.GetGenericTypeDefinition() == typeof(ValueTask<>));
        if (!isValueTask && !type.IsAssignableTo(typeof(Task)))
            return loop();

        TResult result = default!;
        AgentThread.Run(() =>
        {
            result = loop();
            return (Task?)(isValueTask ? type.GetMethod(nameof(ValueTask.AsTask))!.Invoke(result, null) : result);
        });
        return result;
    }
}
