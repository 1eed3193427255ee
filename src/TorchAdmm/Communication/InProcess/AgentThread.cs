using System.Collections.Concurrent;

namespace TorchAdmm;

/// <summary>
/// Runs an agent's asynchronous loop wholly on the agent's own thread. Dispose scopes, and whether gradients are recorded, belong to a
/// thread, and an agent that waits for its neighbours would starve the pool.
/// </summary>
internal sealed class AgentThread : SynchronizationContext
{
    private readonly BlockingCollection<Action> _work = [];
    private int _operations;

    /// <summary>Returns when the task, if any, and every <c>async void</c> method that was started have ended.</summary>
    public static void Run(Func<Task?> start)
    {
        var context = new AgentThread();
        SetSynchronizationContext(context);
        try
        {
            var task = start() ?? Task.CompletedTask;
            _ = task.ContinueWith(_ => context._work.Add(() => { }), TaskScheduler.Default);
            while (!task.IsCompleted || Volatile.Read(ref context._operations) > 0 || context._work.Count > 0)
                context._work.Take()();
            task.GetAwaiter().GetResult();
        }
        finally
        {
            SetSynchronizationContext(null);
        }
    }

    public override void Post(SendOrPostCallback d, object? state) => _work.Add(() => d(state));

    public override void OperationStarted() => Interlocked.Increment(ref _operations);

    public override void OperationCompleted() => _work.Add(() => Interlocked.Decrement(ref _operations));

    public override SynchronizationContext CreateCopy() => this;
}
