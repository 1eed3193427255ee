namespace TorchAdmm;

/// <summary>All agents in lockstep. Each stage runs for everyone before the next, so no agent ever blocks and none needs a thread.</summary>
internal sealed class Simulator : ReplicaHost
{
    private readonly Action<int> _startRound,
        _continueRound;
    private readonly IReadOnlyList<LocalTask> _tasks;
    private LocalNetwork _network = null!;
    private WorkerTeam _team = null!;
    private FaultyPeers[] _faulty = [];
    private ResendingNetwork? _resending;
    private ReplicaBatch[] _batches = [];
    private int _step,
        _stage;

    public Simulator(Func<Model> createModel, IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
        : this(createModel, DatasetTask.OfEach(losses, shards, options), options) { }

    public Simulator(Func<torch.nn.Module> createModel, IReadOnlyList<LocalTask> tasks, TrainingOptions options)
    {
        Require.Between(tasks.Count, 1, InProcessPeers.MaxAgents, "Agents");

        // Rounds are the only clock here: nobody waits, and a neighbour is silent when it has acknowledged nothing for a window.
        if (options is { Faults: not null, WaitsOutFaults: false } or { FaultTolerance: not null })
            options = options with
            {
                Faults = options.Faults ?? new(),
                FaultTolerance = new()
                {
                    Deadline = TimeSpan.Zero,
                    Silence = TimeSpan.FromDays(1),
                    MinAgents = options.FaultTolerance?.MinAgents,
                },
            };
        options.ValidateLoop(tasks.Count);
        (_startRound, _continueRound) = (StartRound, ContinueRound);
        Saving = SavingPlan.Alone(options);
        (_tasks, HasAutomaticRate) = ([.. tasks.Select(Own)], BackOff.Suits(options));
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

        int stages = agent.Stages;
        for (_stage = 0; _stage < stages; _stage++)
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
            Replicas.Add(Own(new Replica(rank, rank == 0 ? Models.First : Models.Copy(), _tasks[rank], Options)));
        if (Options.WeightByRows)
        {
            double meanMass = _tasks.Average(task => task.Mass);
            Replicas.ForEach(replica => replica.Weight = replica.Task.Mass / meanMass);
        }

        _team = Own(new WorkerTeam(Math.Min(Options.Threads!.Value, _tasks.Count), TorchThreads.AdoptOnThisThread));
        _batches = [.. ReplicaBatch.Form(Replicas, Options).Select(Own)];
        Evaluator = new(_batches, Models, Options, _team);
        ModelSource.Reseed(Options.Seed + 1L);
        Connect();
    }

    private void SetUp(Func<torch.nn.Module> createModel, IReadOnlyList<LocalTask> tasks, TrainingOptions options)
    {
        int agents = tasks.Count;
        Own(new TorchThreads(1));
        Models = Own(new ModelSource(createModel, options.Seed));
        using var table = new ParameterTable(Models.First, options.IsPersonal);
        options = options with { Threads = options.Threads ?? Math.Min(Environment.ProcessorCount, 1024) };
        Resolve(options, agents, table.Layout, tasks.Average(task => task.Rows), tasks.Max(task => task.Curvature(Models.First, options)));

        double modelBytes = (double)table.Layout.Length * (table.IsDouble ? sizeof(double) : sizeof(float));
        double estimatedBytes = Enumerable
            .Range(0, agents)
            .CountBy(Options.Topology!.Degree)
            .Sum(degree => degree.Value * (2 * modelBytes + MemoryEstimate.OfAgent(Options, table, degree.Key)));
        MemoryEstimate.RequireFit(estimatedBytes, $"A simulation of {agents} agents");
        Options.Log.MemoryEstimated(agents, estimatedBytes / 1e6);
        LabelSkew.Warn(Options, tasks.Select(task => task.LabelCounts(Models.First)));
        Populate();
    }

    private void Connect()
    {
        _network = new(Replicas.Count);
        var peers = _network.Peers;
        if (Options.WaitsOutFaults)
            peers = (_resending = new(peers, Options.Faults!, Options.Seed, Options.Rounds!.Value)).Peers;
        else if (Options.Faults is { } faults)
            peers = _faulty = [.. peers.Select(inner => new FaultyPeers(inner, faults, Options.Seed))];
        var ofOneAgent = Options with { Threads = 1, Timeout = TimeSpan.FromDays(1) };
        InProcessPeers.RunOnThreads(_network, rank => Replicas[rank].Join(peers[rank], ofOneAgent, Describe()));
    }

    private void StartRound(int index)
    {
        var batch = _batches[index];
        if (batch.Stack is not null || TakesPart(batch.Replicas[0].Rank))
            batch.ComputeGradients(_step);
        foreach (var replica in batch.Replicas)
        {
            var optimizer = replica.Optimizer;
            if (
                Options.Faults is { } faults
                && _step > 0
                && faults.IsAlive(replica.Rank, _step)
                && !faults.IsAlive(replica.Rank, _step - 1)
            )
                optimizer.Agent.DropLinks();

            replica.FollowSchedule(_step + RoundsWaited);
            if (TakesPart(replica.Rank))
                optimizer.RunStage(0);
            else
                optimizer.SitOut();
        }
    }

    private void ContinueRound(int index)
    {
        foreach (var replica in _batches[index].Replicas)
            replica.Optimizer.RunStage(_stage);
    }

    private bool TakesPart(int rank) => _faulty.Length == 0 || Options.Faults!.TakesPart(rank, _step, Options.Seed);
}
