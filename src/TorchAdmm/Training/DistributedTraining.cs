namespace TorchAdmm;

/// <summary>The loop of <see cref="Simulation"/> for one agent, whose peers run in other processes or on other threads.</summary>
public static class DistributedTraining
{
    /// <summary>Trains this agent. Every agent calls it, and each gets the mean model and measurements over all of them.</summary>
    /// <param name="peers">This agent's link to the others.</param>
    /// <param name="createModel">Makes a new model each time it is called.</param>
    /// <param name="loss">This agent's loss.</param>
    /// <param name="shard">This agent's rows.</param>
    /// <param name="options">The same on every agent, except that each may have test rows of its own, which are pooled.</param>
    /// <param name="cancellationToken">
    /// Stops all synchronous agents a few rounds later, at a common round. A tolerant agent leaves alone, and so does one
    /// that then waits two seconds for a peer.
    /// </param>
    /// <exception cref="PeerException">An agent is missing, has failed, or differs in model or settings.</exception>
    /// <exception cref="TooFewAgentsException">A tolerant run ended with too few agents. It holds their result.</exception>
    /// <exception cref="DivergenceException">The run diverged, and if its learning rate is automatic, at lower ones too.</exception>
    public static TrainingRun Train(
        PeerGroup peers,
        Func<Model> createModel,
        LocalLoss loss,
        Dataset shard,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    )
    {
        ArgumentNullException.ThrowIfNull(peers);
        options ??= new();
        using var host = new DistributedWorker(
            peers,
            createModel,
            DatasetTask.Of(loss, shard, peers.Rank, options),
            options,
            cancellationToken
        );
        return BackOff.Train(host, result => new TrainingRun(result), cancellationToken);
    }

    /// <summary>Trains this agent's copy of any kind of model on its own source of batches, as the other overload does on rows.</summary>
    public static TrainingRun<TModel> Train<TModel, TBatch>(
        PeerGroup peers,
        Workload<TModel, TBatch> workload,
        AgentData<TBatch> data,
        TrainingOptions? options = null,
        CancellationToken cancellationToken = default
    )
        where TModel : torch.nn.Module
    {
        ArgumentNullException.ThrowIfNull(peers);
        options ??= new();
        var task = new WorkloadTask<TModel, TBatch>(workload, data, peers.Rank, options);
        using var host = new DistributedWorker(peers, workload.CreateModel, task, options, cancellationToken);
        return BackOff.Train(host, result => new TrainingRun<TModel>(result), cancellationToken);
    }
}
