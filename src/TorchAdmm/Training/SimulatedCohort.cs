namespace TorchAdmm;

/// <summary>All agents in lockstep. Each stage runs for everyone before the next, so no agent ever waits and none needs a thread.</summary>
internal sealed class SimulatedCohort : Cohort
{
    private readonly Action<int> _startRound,
        _continueRound;
    private LocalNetwork _network = null!;
    private WorkerTeam _team = null!;
    private FaultyPeers[] _faulty = [];
    private Squad[] _squads = [];
    private int _round,
        _stage;

    public SimulatedCohort(Func<Model> createModel, IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
    {
        ArgumentNullException.ThrowIfNull(losses);
        ArgumentNullException.ThrowIfNull(shards);
        Require.Between(shards.Count, 1, InProcessPeers.MaxAgents, "Agents");
        if (losses.Count != shards.Count)
            throw new ArgumentException($"There are {losses.Count} losses for {shards.Count} shards. Give one for each.");

        // Rounds are the only clock here: nobody waits, and a neighbour is silent when it has acknowledged nothing for a window.
        if (options.Faults is not null || options.FaultTolerance is not null)
            options = options with
            {
                Faults = options.Faults ?? new(),
                FaultTolerance = new() { Deadline = TimeSpan.Zero, Silence = TimeSpan.FromDays(1) },
            };
        options.ValidateLoop(shards.Count);
        (_startRound, _continueRound) = (StartRound, ContinueRound);
        DisposeOnFailure(() => SetUp(createModel, losses, shards, options));
    }

    public override string CheckpointName => "all";

    public override bool MeasuresFreely => true;

    public override IReadOnlyList<Learner> Living =>
        Options.Faults is { } faults ? Learners.FindAll(learner => faults.IsAlive(learner.Rank, Math.Max(0, Round - 1))) : Learners;

    public override void RunRound()
    {
        _round = Round;
        var rule = Learners[0].Optimizer.Agent.Rule;
        foreach (var peers in _faulty)
            peers.StartRound(_round, rule.Lag * rule.Interval);
        _team.For(_squads.Length, _startRound);
        for (_stage = 1; _stage < rule.StagesOf(_round); _stage++)
            _team.For(_squads.Length, _continueRound);
    }

    // With faults, the survivors may be cut off from each other, so the model is the mean that was last measured.
    public override double Average()
    {
        double[] moved = new double[Learners.Count];
        if (Options.Faults is null)
            InProcessPeers.RunOnThreads(_network, rank => moved[rank] = Learners[rank].Optimizer.Finish(AveragesNearly));
        return moved.Sum();
    }

    public override Model ReleaseModel() => Options.Faults is null ? base.ReleaseModel() : Models.Release(Evaluator.MeanModel);

    private void SetUp(Func<Model> createModel, IReadOnlyList<LocalLoss> losses, IReadOnlyList<Dataset> shards, TrainingOptions options)
    {
        int agents = shards.Count;
        Own(new TorchThreads(1));
        Models = Own(new ModelSource(createModel, options.Seed));
        using var table = new ParameterTable(Models.First);
        double meanRows = shards.Average(shard => shard.Rows);
        int rounds = options.RoundsFor(meanRows);
        Options = options.Resolve(agents, table.Layout, losses.Zip(shards, (loss, shard) => Curvature.Of(loss, shard, options)).Max()) with
        {
            Rounds = rounds,
            MeasureEvery = options.MeasureEvery ?? TrainingLoop.DefaultInterval(options, rounds, meanRows),
            Threads = options.Threads ?? Math.Min(Environment.ProcessorCount, 1024),
        };

        double modelBytes = (double)table.Layout.Length * (table.IsDouble ? sizeof(double) : sizeof(float));
        double estimatedBytes = Enumerable
            .Range(0, agents)
            .CountBy(Options.Topology!.Degree)
            .Sum(degree => degree.Value * (2 * modelBytes + MemoryEstimate.OfAgent(Options, table, degree.Key)));
        MemoryEstimate.RequireFit(estimatedBytes, $"A simulation of {agents} agents");
        Options.Logger?.MemoryEstimated(agents, estimatedBytes / 1e6);
        LabelSkew.Warn(Options.Logger, shards.Select(shard => LabelSkew.Counts(Models.First, shard)));

        for (int rank = 0; rank < agents; rank++)
            Learners.Add(Own(new Learner(rank, rank == 0 ? Models.First : Models.Copy(), losses[rank], shards[rank], Options)));
        if (Options.WeightByRows)
        {
            double meanMass = shards.Average(Learner.Mass);
            Learners.ForEach(learner => learner.Weight = Learner.Mass(learner.Shard) / meanMass);
        }

        _team = Own(new WorkerTeam(Math.Min(Options.Threads!.Value, agents), TorchThreads.AdoptOnThisThread));
        _squads = [.. Squad.Form(Learners, Options).Select(Own)];
        Evaluator = Own(new Evaluator(_squads, Models, Options.TestData, _team));
        ModelSource.Reseed(Options.Seed + 1L);
        Connect();
        Options = Options with { OuterLearningRate = Learners[0].Optimizer.Options.OuterLearningRate };
    }

    private void Connect()
    {
        _network = new(Learners.Count);
        _faulty = Options.Faults is { } faults ? [.. _network.Peers.Select(peers => new FaultyPeers(peers, faults, Options.Seed))] : [];
        var ofOneAgent = Options with { Threads = 1, Timeout = TimeSpan.FromDays(1) };
        InProcessPeers.RunOnThreads(_network, rank =>
            Learners[rank].Join(_faulty.ElementAtOrDefault(rank) ?? _network.Peers[rank], ofOneAgent, Describe())
        );
    }

    private void StartRound(int index)
    {
        var squad = _squads[index];
        if (squad.Stack is not null || TakesPart(squad.Learners[0].Rank))
            squad.ComputeGradients(_round);
        foreach (var learner in squad.Learners)
        {
            var optimizer = learner.Optimizer;
            if (
                Options.Faults is { } faults
                && _round > 0
                && faults.IsAlive(learner.Rank, _round)
                && !faults.IsAlive(learner.Rank, _round - 1)
            )
                optimizer.Agent.DropLinks();

            ApplySchedule(learner);
            if (TakesPart(learner.Rank))
                optimizer.RunStage(0);
            else
                optimizer.SitOut();
        }
    }

    private void ContinueRound(int index)
    {
        foreach (var learner in _squads[index].Learners)
            learner.Optimizer.RunStage(_stage);
    }

    private bool TakesPart(int rank) =>
        Options.Faults is not { } faults
        || (faults.IsAlive(rank, _round) && RandomStream.For(Options.Seed, Purpose.Activity, rank, _round).NextUnit() < faults.Active);
}
