namespace TorchAdmm;

/// <summary>Holds and steps the replicas of a run that are in this process: all of them in a simulation, or else one.</summary>
internal abstract class ReplicaHost : IDisposable
{
    private readonly Stack<IDisposable> _owned = new();

    private int _lasting;
    private double _meanMass;

    public List<Replica> Replicas { get; } = [];

    /// <summary>With every automatic setting filled in.</summary>
    public TrainingOptions Options { get; protected set; } = new();

    public Evaluator Evaluator { get; protected set; } = null!;

    public int Round => Replicas[0].Optimizer.Round + RoundsWaited;

    /// <summary>The rounds in which simulated faults kept the agents from taking a step.</summary>
    public virtual int RoundsWaited => 0;

    /// <summary>This process's agent, or null if it has them all.</summary>
    public int? Rank { get; protected init; }

    public MeasuringPlan Measuring { get; private set; } = null!;

    public SavingPlan Saving { get; protected set; } = null!;

    public CheckpointFolder? Folder { get; private set; }

    /// <summary>Null without privacy.</summary>
    public PrivacyLedger? Ledger { get; private set; }

    /// <summary>What the agents agreed before training, which a checkpoint keeps.</summary>
    public IReadOnlyList<byte[]> Agreements { get; protected set; } = [];

    /// <summary>How often the run has begun again at a lower rate.</summary>
    public int BackOffs { get; protected set; }

    /// <summary>Whether we chose the learning rate, and so may choose another.</summary>
    protected bool HasAutomaticRate { get; init; }

    public bool MayBackOff => HasAutomaticRate && BackOffs < BackOff.MaxTimes;

    /// <summary>Whether a checkpoint is of use only with the others' of the same round.</summary>
    public bool NeedsOthersToSave => Rank is not null && Options.SavesInLockstep;

    /// <summary>Whether a measurement sends nothing, so that the run may as well start with one.</summary>
    public abstract bool MeasuresFreely { get; }

    public virtual IReadOnlyList<Replica> Living => Replicas;

    public Ranks LivingRanks =>
        Living.Count == Options.Topology!.Agents ? Options.Topology.Everyone : new(Living.Select(replica => replica.Rank));

    /// <summary>Whether the last average is rounded. A run that may stop at a tolerance keeps the very model that met it.</summary>
    public bool AveragesNearly => Options.Tolerance == 0;

    /// <summary>Whether the last averaging may give another model, or cover other agents, than a measurement just before it.</summary>
    public bool MeasuresAfterAveraging => Options.Faults is null && (AveragesNearly || Options.FaultTolerance is not null);

    protected ModelSource Models { get; set; } = null!;

    protected BatchGradient Gradient => field ??= new(Options);

    public abstract void RunRound();

    /// <inheritdoc cref="Agent.Leave"/>
    public void Leave(Farewell farewell) => Replicas.ForEach(replica => replica.Optimizer.Agent.Leave(farewell));

    /// <summary>Puts new agents in place of those that diverged, at round 0 and a lower rate.</summary>
    public void BeginAgain()
    {
        Leave(Farewell.BeginsAgain);
        DisposeDownTo(_lasting);
        Replicas.Clear();
        BackOffs++;
        Saving = Saving with { Resumes = false };
        Options = Options with
        {
            LearningRate = BackOff.Lowered(Options.LearningRate!.Value, times: 1),
            Checkpoints = Options.Checkpoints is { } checkpoints ? checkpoints with { Resume = false } : null,
        };
        Models.Reset(Options.Seed);
        Populate();
    }

    /// <summary>Whether to stop before the next round because someone has cancelled.</summary>
    public virtual bool ShouldStop(bool cancelled) => cancelled;

    /// <summary>Whether to save after this round, given whether this process would like to.</summary>
    public virtual bool AgreeToSave(bool isWanted) => isWanted;

    /// <summary>Runs a task with the agents in other processes. If there are none, it gets no communicator.</summary>
    public virtual TResult Together<TResult>(int round, string call, Func<Communicator?, TResult> task) => task(null);

    /// <summary>
    /// Gives every agent the same model, and then runs a task with them. It is told how far these had been from that model, squared,
    /// or null if they could not be averaged.
    /// </summary>
    public abstract TResult Average<TResult>(Func<Communicator?, double?, TResult> then);

    /// <summary>Hands over the agreed model, and each agent's own if they have personal tensors.</summary>
    public (torch.nn.Module Agreed, torch.nn.Module[] OfAgents) ReleaseModels()
    {
        // With faults the survivors may be cut off from each other, so the model is the mean that was last measured.
        ModelState mean = new(Evaluator.MeanModel, Options.IsPersonal);
        ModelState first = Replicas[0].Optimizer.Table.State;
        if (Options.Faults is null)
            mean.CopyFrom(first);
        ModelState.Copy(first.Personal, mean.Personal);
        torch.nn.Module[] own = Options.IsPersonal is null ? [] : [.. Replicas.Select(replica => Models.Release(replica.Model))];
        foreach (var model in own)
        {
            ModelState.Copy(mean.Changing, new ModelState(model, Options.IsPersonal).Changing);
            model.eval();
        }

        Array.ForEach([Evaluator.MeanModel, .. own], model => model.zero_grad());
        return (Models.Release(Evaluator.MeanModel), own);
    }

    /// <summary>Saves or restores what it has beyond its replicas.</summary>
    public virtual void Persist(StateArchive archive) { }

    public void Dispose() => DisposeDownTo(0);

    /// <summary>Makes the agents and their models. What it owns meanwhile lasts until the run begins again.</summary>
    protected void Populate()
    {
        _lasting = _owned.Count;
        CreateAgents();

        // It depends on the kind of local optimizer, which has only now been made.
        var inForce = Replicas[0].Optimizer.Options;
        Options = Options with { OuterLearningRate = inForce.OuterLearningRate, Tracking = inForce.Tracking };
    }

    protected abstract void CreateAgents();

    /// <summary>Fills in the settings that are still open, given what the rows of all the agents are like.</summary>
    protected void Resolve(TrainingOptions given, int agents, VectorLayout layout, IReadOnlyList<ShardFacts> everyone)
    {
        LabelSkew.Warn(given, everyone.Select(facts => facts.LabelCounts));
        _meanMass = everyone.Average(facts => facts.Mass);
        double meanRows = everyone.Average(facts => facts.Rows);
        double curvature = everyone.Max(facts => facts.Curvature);
        var options = PrivateRun.WithDefaultBatch(given, meanRows);
        int rounds = options.RoundsFor(meanRows);
        Measuring = MeasuringPlan.For(options, rounds, meanRows, MeasuresFreely);
        Options = options.Resolve(agents, layout, curvature) with { Rounds = rounds, MeasureEvery = Measuring.Every };
        if (given is { Privacy: not null, LearningRate: null })
            Options = PrivateRun.WithAutomaticRate(Options, everyone);
    }

    protected void AddReplica(int rank, torch.nn.Module model, LocalTask task, ShardFacts facts)
    {
        var replica = Own(new Replica(rank, model, task, Options) { Weight = Options.WeightByRows ? facts.Mass / _meanMass : 1 });
        if (Ledger is not null)
            replica.Private = new(replica, Ledger, facts.Rows, Options);
        Replicas.Add(replica);
    }

    /// <summary>Opens any folder of checkpoints, and any ledger. If the run resumes, the settings that were left open become the newest one's.</summary>
    protected (TrainingOptions Options, SavedHeader? Saved) OpenCheckpoints(TrainingOptions given)
    {
        var (options, saved) = PrivateSgd.WhereItSuits(given).OpenCheckpoints(Rank);
        Folder = options.OpenedFolder;
        Ledger = options.OpenedLedger ?? (PrivateRun.OpenLedger(options, Rank, saved) is { } opened ? Own(opened) : null);
        return (options.WithOpenSettingsFrom(saved?.Settings) with { OpenedFolder = null, OpenedLedger = null }, saved);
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

    private void DisposeDownTo(int count)
    {
        while (_owned.Count > count)
            _owned.Pop().Dispose();
    }
}
