namespace TorchAdmm;

/// <summary>All agents in lockstep. Each stage runs for everyone before the next, so no agent ever blocks and none needs a thread.</summary>
internal sealed class Simulator : ReplicaHost
{
    private readonly Action<int> _startRound;
    private readonly Action<int> _continueRound;
    private readonly IReadOnlyList<LocalTask> _tasks;
    private ShardFacts[] _facts = [];
    private LocalNetwork _network = null!;
    private WorkerTeam _team = null!;
    private FaultyPeers[] _faulty = [];
    private ResendingNetwork? _resending;
    private ReplicaBatch[] _batches = [];
    private int _step;
    private int _stage;
    private int _stages;

    public Simulator(Func<Model> createModel, IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
        : this(createModel, DatasetTask.OfEach(losses, shards, options), options) { }

    public Simulator(Func<torch.nn.Module> createModel, IReadOnlyList<LocalTask> tasks, TrainingOptions options)
    {
        Require.Between(tasks.Count, 1, InProcessPeers.MaxAgents, "Agents");

        options = WithSimulatedTolerance(options);
        options.ValidateLoop(tasks.Count);
        _startRound = StartRound;
        _continueRound = ContinueRound;
        Saving = SavingPlan.Alone(options);
        _tasks = [.. tasks.Select(Own)];
        HasAutomaticRate = BackOff.Suits(options);
        DisposeOnFailure(() => SetUp(createModel, tasks, OpenCheckpoints(options).Options));
    }

    public override bool MeasuresFreely => true;

    public override IReadOnlyList<Replica> Living =>
        Options.Faults is { } faults ? Replicas.FindAll(replica => faults.IsAlive(replica.Rank, Math.Max(0, Round - 1))) : Replicas;

    public override int RoundsWaited => _resending?.RoundsWaited ?? 0;

    public override void RunRound()
    {
        var agent = Replicas[0].Optimizer.Agent;
        _step = agent.Round;
        if (_resending?.TryWait(_step) == true)
            return;
        foreach (var peers in _faulty)
            peers.StartRound(_step, agent.Rule.Lag * agent.Rule.Interval);

        _stages = agent.Stages;
        for (_stage = 0; _stage < _stages; _stage++)
        {
            _team.For(_batches.Length, _stage == 0 ? _startRound : _continueRound);
            _resending?.EndStage();
        }
    }

    public override void Persist(StateArchive archive) => _resending?.Persist(archive);

    public override TResult Average<TResult>(Func<Communicator?, double?, TResult> then)
    {
        if (Options.Faults is not null)
            return then(null, null);
        double[] moved = new double[Replicas.Count];
        InProcessPeers.RunOnThreads(_network, rank => Replicas[rank].Optimizer.Finish(AveragesNearly, (_, own) => moved[rank] = own));
        return then(null, moved.Sum());
    }

    protected override void CreateAgents()
    {
        for (int rank = 0; rank < _tasks.Count; rank++)
            AddReplica(rank, rank == 0 ? Models.First : Models.Copy(), _tasks[rank], _facts[rank]);

        _team = Own(new WorkerTeam(Math.Min(Options.Threads!.Value, _tasks.Count), TorchThreads.AdoptOnThisThread));
        _batches = [.. ReplicaBatch.Form(Replicas, Options).Select(Own)];
        Evaluator = new(_batches, Models, Options, _team);
        ModelSource.Reseed(Options.Seed + 1L);
        Connect();
    }

    // Rounds are the only clock here: nobody waits, and a neighbour is silent when it has acknowledged nothing for a window.
    private static TrainingOptions WithSimulatedTolerance(TrainingOptions options)
    {
        bool isTolerant = options.FaultTolerance is not null || (options.Faults is not null && !options.WaitsOutFaults);
        if (!isTolerant)
            return options;
        var tolerance = new FaultTolerance
        {
            Deadline = TimeSpan.Zero,
            Silence = TimeSpan.FromDays(1),
            MinAgents = options.FaultTolerance?.MinAgents,
        };
        return options with { Faults = options.Faults ?? new(), FaultTolerance = tolerance };
    }

    private void SetUp(Func<torch.nn.Module> createModel, IReadOnlyList<LocalTask> tasks, TrainingOptions options)
    {
        int agents = tasks.Count;
        Own(new TorchThreads(1));
        Models = Own(new ModelSource(createModel, options.Seed));
        using var table = new ParameterTable(Models.First, options.IsPersonal);
        options = options with { Threads = options.Threads ?? Math.Min(Environment.ProcessorCount, 1024) };
        _facts = [.. tasks.Select((task, rank) => ShardFacts.Of(task, rank, Models.First, options, Ledger))];
        Resolve(options, agents, table.Layout, _facts);

        double modelBytes = (double)table.Layout.Length * (table.IsDouble ? sizeof(double) : sizeof(float));
        double estimatedBytes = Enumerable
            .Range(0, agents)
            .CountBy(Options.Topology!.Degree)
            .Sum(degree => degree.Value * (2 * modelBytes + MemoryEstimate.OfAgent(Options, table, degree.Key)));
        MemoryEstimate.RequireFit(estimatedBytes, $"A simulation of {agents} agents");
        Options.Log.MemoryEstimated(agents, estimatedBytes / 1e6);
        Populate();
    }

    private void Connect()
    {
        _network = new(Replicas.Count);
        var peers = _network.Peers;
        if (Options.WaitsOutFaults)
        {
            _resending = new(peers, Options.Faults!, Options.Seed, Options.Rounds!.Value);
            peers = _resending.Peers;
        }
        else if (Options.Faults is { } faults)
        {
            _faulty = [.. peers.Select(inner => new FaultyPeers(inner, faults, Options.Seed))];
            peers = _faulty;
        }

        var ofOneAgent = Options with { Threads = 1, Timeout = TimeSpan.FromDays(1) };
        InProcessPeers.RunOnThreads(_network, rank => Replicas[rank].Join(peers[rank], ofOneAgent, LoopSettings.ForPeers(Options)));
    }

    private void StartRound(int index)
    {
        var batch = _batches[index];
        if (batch.Stack is not null || TakesPart(batch.Replicas[0].Rank))
            Gradient.Compute(batch.Losses, _step);
        foreach (var replica in batch.Replicas)
        {
            var stepper = replica.Optimizer.Stepper;
            if (Options.Faults?.ReturnsIn(replica.Rank, _step) == true)
                stepper.Agent.Links.DropAll();
            replica.FollowSchedule(_step + RoundsWaited);
            if (!TakesPart(replica.Rank))
            {
                stepper.SitOut();
                continue;
            }

            stepper.BeginRound(replica.Turn);
            Exchange(stepper);
        }
    }

    private void ContinueRound(int index)
    {
        foreach (var replica in _batches[index].Replicas)
            Exchange(replica.Optimizer.Stepper);
    }

    private void Exchange(Stepper stepper)
    {
        stepper.Exchange(_stage);
        if (_stage == _stages - 1)
            stepper.EndRound();
    }

    private bool TakesPart(int rank) => _faulty.Length == 0 || Options.Faults!.TakesPart(rank, _step, Options.Seed);
}
