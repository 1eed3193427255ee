using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>One agent, whose peers are elsewhere.</summary>
internal sealed class RemoteCohort : Cohort
{
    private readonly int _agents;

    public RemoteCohort(PeerGroup peers, Func<torch.nn.Module> createModel, LocalTask task, TrainingOptions options)
    {
        if (options.Faults is not null)
            throw new ArgumentException(
                "Faults are injected only in a simulation. Leave them out, and set FaultTolerance to survive real ones."
            );
        options.ValidateLoop(peers.Agents);
        (_agents, CheckpointName) = (peers.Agents, CheckpointStore.NameOf(peers.Rank));
        DisposeOnFailure(() => SetUp(peers, createModel, task, options.WithSavedSettings(CheckpointName)));
    }

    public override string CheckpointName { get; }

    public override bool MeasuresFreely => false;

    private Learner Learner => Learners[0];

    private Session Session => Learner.Optimizer.Agent.Session;

    public override void RunRound()
    {
        try
        {
            Learner.FollowSchedule();
            Learner.ComputeGradient(Round);
            Learner.Optimizer.step();
        }
        catch (Exception e)
        {
            Learner.Optimizer.Agent.Trouble = e.Message;
            throw;
        }
    }

    public override bool ShouldStop(bool cancelled)
    {
        if (Session.IsTolerant)
            return cancelled;

        // An agent runs at most two exchanges ahead of a neighbour, and the request travels ahead of this agent's messages.
        // Around a ring, one exchange reaches everyone.
        int interval = Learner.Optimizer.Agent.Rule.Interval;
        if (cancelled && Session.PauseRound == int.MaxValue)
            Session.RequestPause(
                (int)Math.Min(2e9, Round + 2.0 * (Options.Algorithm.NeedsRing() ? Math.Max(_agents, interval) : (double)_agents * interval))
            );
        return Round >= Session.PauseRound;
    }

    public override TResult? Together<TResult>(int round, string call, Func<Gathering?, TResult> task)
        where TResult : class
    {
        try
        {
            return task(Session.Collectives.Convene(round, call));
        }
        catch (PeerException e) when (Session.IsTolerant)
        {
            Session.Logger.GatheringFailed(Learner.Rank, $"complete {call}", e.Message);
            return null;
        }
    }

    public override double Average() => Learner.Optimizer.Finish(AveragesNearly);

    private void SetUp(PeerGroup peers, Func<torch.nn.Module> createModel, LocalTask task, TrainingOptions options)
    {
        Own(new TorchThreads(options.Threads ?? 1));
        Models = Own(new ModelSource(createModel, options.Seed));
        using var table = new ParameterTable(Models.First, options.IsPersonal);
        Options = options;
        var agreed = Describe()
            .Add("the most rounds", options.Rounds)
            .Add("the most epochs", options.Epochs)
            .Add("the tolerance", options.Tolerance)
            .Add("the measuring interval", options.MeasureEvery)
            .Add("the checkpoint interval", options.Checkpoints?.Every)
            .Add("resuming", options.Checkpoints?.Resume ?? false);

        // The length of a run, each agent's weight and the automatic learning rate depend on everyone's rows.
        var own = new ShardFacts(task.Rows, task.Mass, task.Curvature(options));
        byte[] ownEntry =
        [
            .. MemoryMarshal.AsBytes([own]),
            .. MemoryMarshal.AsBytes<double>(options.IsPersonal is null ? task.LabelCounts(Models.First) : []),
        ];
        var census = Own(new Census(peers, options, agreed, ownEntry));
        LabelSkew.Warn(
            options,
            census.Entries.Select(entry => MemoryMarshal.Cast<byte, double>(entry.AsSpan(Marshal.SizeOf<ShardFacts>())).ToArray())
        );
        var everyone = census.Entries.Select(entry => MemoryMarshal.Read<ShardFacts>(entry)).ToList();
        double meanRows = everyone.Average(facts => facts.Rows);
        int rounds = options.RoundsFor(meanRows);
        Options = options.Resolve(peers.Agents, table.Layout, everyone.Max(facts => facts.Curvature)) with
        {
            Rounds = rounds,
            MeasureEvery = options.MeasureEvery
                ?? (options.Tolerance > 0 ? TrainingLoop.DefaultInterval(options, rounds, meanRows) : rounds),
        };

        Learners.Add(Own(new Learner(peers.Rank, Models.First, Own(task), Options)));
        if (options.WeightByRows)
            Learner.Weight = own.Mass / everyone.Average(facts => facts.Mass);
        Evaluator = new([new([Learner], null)], Models, Options, Own(new WorkerTeam(1)));
        ModelSource.Reseed(Options.Seed + 1L + peers.Rank);
        Learner.Join(peers, Options, agreed);
        Options = Options with { OuterLearningRate = Learner.Optimizer.Options.OuterLearningRate };
    }

    private readonly record struct ShardFacts(double Rows, double Mass, double Curvature);
}
