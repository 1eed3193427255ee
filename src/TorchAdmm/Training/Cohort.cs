namespace TorchAdmm;

/// <summary>The agents of a run that this process holds: all of them in a simulation, or else one.</summary>
internal abstract class Cohort : IDisposable
{
    private readonly Stack<IDisposable> _owned = new();

    public List<Learner> Learners { get; } = [];

    /// <summary>With every automatic setting filled in.</summary>
    public TrainingOptions Options { get; protected set; } = new();

    public Evaluator Evaluator { get; protected set; } = null!;

    public int Round => Learners[0].Optimizer.Round;

    /// <summary>Tells this process's checkpoint files from those of others in the same folder.</summary>
    public abstract string CheckpointName { get; }

    /// <summary>Whether a measurement sends nothing, so that the run may as well start with one.</summary>
    public abstract bool MeasuresFreely { get; }

    public virtual IReadOnlyList<Learner> Living => Learners;

    /// <summary>Whether the last average is rounded. A run that may stop at a tolerance keeps the very model that met it.</summary>
    public bool AveragesNearly => Options.TakesLocalSteps() && Options is { Tolerance: 0, Faults: null };

    protected ModelSource Models { get; set; } = null!;

    public abstract void RunRound();

    /// <summary>Whether to stop before the next round because someone has cancelled.</summary>
    public virtual bool ShouldStop(bool cancelled) => cancelled;

    /// <summary>Runs a task with the agents in other processes. If there are none, it gets no gathering.</summary>
    /// <returns>Null if tolerant agents could not complete it.</returns>
    public virtual TResult? Together<TResult>(int round, string call, Func<Gathering?, TResult> task)
        where TResult : class => task(null);

    /// <summary>Gives every agent the same model. Returns these agents' squared distance from it, if the mean is taken nearly.</summary>
    public abstract double Average();

    /// <summary>Hands over the agreed model, and each agent's own if they have personal tensors.</summary>
    public (torch.nn.Module Agreed, torch.nn.Module[] OfAgents) ReleaseModels()
    {
        // With faults the survivors may be cut off from each other, so the model is the mean that was last measured.
        ModelState mean = new(Evaluator.MeanModel, Options.IsPersonal),
            first = Learners[0].Optimizer.Table.State;
        if (Options.Faults is null)
            mean.CopyFrom(first);
        ModelState.Copy(first.Personal, mean.Personal);
        torch.nn.Module[] own = Options.IsPersonal is null ? [] : [.. Learners.Select(learner => Models.Release(learner.Model))];
        foreach (var model in own)
        {
            ModelState.Copy(mean.Changing, new ModelState(model, Options.IsPersonal).Changing);
            model.eval();
        }

        Array.ForEach([Evaluator.MeanModel, .. own], model => model.zero_grad());
        return (Models.Release(Evaluator.MeanModel), own);
    }

    /// <summary>The settings of the loop that a checkpoint, or a peer, must share.</summary>
    public Description Describe() =>
        new Description()
            .Add("the batch size", Options.BatchSize == TrainingOptions.FullBatch ? "full" : Options.BatchSize)
            .Add("the schedule", Options.Scheduler is null ? Options.Schedule : "a scheduler")
            .Add("weighting by rows", Options.WeightByRows)
            .Add(Options.WarmUpRounds > 0 ? new Description().Add("the warm-up", Options.WarmUpRounds) : null);

    public void Dispose()
    {
        while (_owned.TryPop(out var owned))
            owned.Dispose();
    }

    protected T Own<T>(T owned)
        where T : IDisposable
    {
        _owned.Push(owned);
        return owned;
    }

    protected void DisposeOnFailure(Action setUp)
    {
        try
        {
            setUp();
        }
        catch
        {
            Dispose();
            throw;
        }
    }
}
