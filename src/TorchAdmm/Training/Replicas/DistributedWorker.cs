using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>One agent, whose peers are elsewhere.</summary>
internal sealed class DistributedWorker : ReplicaHost
{
    private readonly PeerGroup _peers;
    private readonly LocalTask _task;
    private Description _agreed = new();
    private double _weight = 1;

    public DistributedWorker(
        PeerGroup peers,
        Func<torch.nn.Module> createModel,
        LocalTask task,
        TrainingOptions options,
        CancellationToken cancellationToken
    )
    {
        if (options.Faults is not null)
            throw new ArgumentException(
                "Faults are injected only in a simulation. Leave them out, and set FaultTolerance to survive real ones."
            );
        options.ValidateLoop(peers.Agents);
        (_peers, _task, Rank, HasAutomaticRate) = (peers, Own(task), peers.Rank, BackOff.Suits(options));
        Own(peers.Mailbox.Obey(cancellationToken));
        Own(cancellationToken.Register(() => peers.IsInHurry = true));
        DisposeOnFailure(() => SetUp(createModel, task, options));
    }

    public override bool MeasuresFreely => false;

    private Replica Replica => Replicas[0];

    private Session Session => Replica.Optimizer.Agent.Session;

    // An agent runs at most its lag ahead of a neighbour, and a request travels ahead of this agent's messages.
    // Around a ring, one exchange reaches everyone.
    private int FirstRoundThatAllCanMeet
    {
        get
        {
            double agents = _peers.Agents,
                interval = Replica.Optimizer.Agent.Rule.Interval,
                lead = Replica.Optimizer.Agent.Rule.Lead;
            return (int)
                Math.Min(2e9, Round + lead * (Options.Rule.Has(Features.Topology) ? agents * interval : Math.Max(agents, interval)));
        }
    }

    public override void RunRound()
    {
        BackOff.ThrowIfAnnounced(Session);
        Replica.FollowSchedule(Round);
        BatchLoss = Replica.ComputeGradient(Round, readsLoss: MayBackOff);
        Replica.Optimizer.step();
    }

    public override bool ShouldStop(bool cancelled)
    {
        if (Session.IsTolerant)
            return cancelled;
        if (cancelled && Session.AgreedRounds.Pause == int.MaxValue)
            Session.AgreedRounds.RequestPause(FirstRoundThatAllCanMeet);
        return Round >= Session.AgreedRounds.Pause;
    }

    public override bool AgreeToSave(bool isWanted)
    {
        if (Session.IsTolerant)
            return isWanted;
        if (isWanted && Rank == 0 && Session.AgreedRounds.Checkpoint < Round)
            Session.AgreedRounds.RequestCheckpoint(FirstRoundThatAllCanMeet);
        return Session.AgreedRounds.Checkpoint == Round;
    }

    public override TResult Together<TResult>(int round, string call, Func<Communicator?, TResult> task)
    {
        TResult result = default!;
        Session.Collectives.Run(round, call, communicator => result = task(communicator));
        return result;
    }

    public override TResult Average<TResult>(Func<Communicator?, double?, TResult> then)
    {
        TResult result = default!;
        Replica.Optimizer.Finish(AveragesNearly, (communicator, moved) => result = then(communicator, moved));
        return result;
    }

    protected override void CreateAgents()
    {
        Replicas.Add(Own(new Replica(_peers.Rank, Models.First, _task, Options) { Weight = _weight }));
        Evaluator = new([new([Replica], null)], Models, Options, Own(new WorkerTeam(1)));
        ModelSource.Reseed(Options.Seed + 1L + _peers.Rank);
        Replica.Join(_peers, Options, _agreed);
    }

    private void SetUp(Func<torch.nn.Module> createModel, LocalTask task, TrainingOptions given)
    {
        var peers = _peers;
        var (options, saved) = OpenCheckpoints(given);
        Own(new TorchThreads(options.Threads ?? 1));
        Models = Own(new ModelSource(createModel, options.Seed));
        using var table = new ParameterTable(Models.First, options.IsPersonal);
        Options = options;
        var agreed = _agreed = Describe()
            .Add("the most rounds", options.Rounds)
            .Add("the most epochs", options.Epochs)
            .Add("the tolerance", options.Tolerance)
            .Add("the measuring interval", options.MeasureEvery)
            .Add("the checkpoint interval", options.FaultTolerance is null ? options.Checkpoints?.Every : null);
        Saving = SavingPlan.Agree(
            Own(new Rendezvous(peers, options, agreed, SavingPlan.EntryOf(options, hasFile: saved is not null))),
            options
        );

        // The length of a run, each agent's weight and the automatic learning rate depend on everyone's rows.
        var own = new ShardFacts(task.Rows, task.Mass, task.Curvature(Models.First, options));
        byte[] ownEntry =
        [
            .. MemoryMarshal.AsBytes([own]),
            .. MemoryMarshal.AsBytes<double>(options.IsPersonal is null ? task.LabelCounts(Models.First) : []),
        ];
        var rendezvous = Own(
            new Rendezvous(peers, options, agreed, ownEntry, saved?.Agreements.ElementAtOrDefault(options.Agreements.Count), () => BackOffs)
        );
        Agreements = options.FaultTolerance is null ? [] : [.. options.Agreements, rendezvous.Result];
        LabelSkew.Warn(
            options,
            rendezvous.Entries.Values.Select(entry =>
                MemoryMarshal.Cast<byte, double>(entry.AsSpan(Marshal.SizeOf<ShardFacts>())).ToArray()
            )
        );
        var everyone = rendezvous.Entries.Values.Select(entry => MemoryMarshal.Read<ShardFacts>(entry)).ToList();
        Resolve(options, peers.Agents, table.Layout, everyone.Average(facts => facts.Rows), everyone.Max(facts => facts.Curvature));
        if (options.WeightByRows)
            _weight = own.Mass / everyone.Average(facts => facts.Mass);
        FollowEarlierBackOffs(rendezvous.BackOffs, hasSavedRate: saved is not null);
        Populate();
    }

    // The others have closed a session for each, and an agent that joins late must number its own as they do.
    private void FollowEarlierBackOffs(int times, bool hasSavedRate)
    {
        for (; BackOffs < times; BackOffs++)
            _peers.Mailbox.Register(null);
        if (times > 0 && !hasSavedRate)
            Options = Options with { LearningRate = BackOff.Lowered(Options.LearningRate!.Value, times) };
    }

    private readonly record struct ShardFacts(double Rows, double Mass, double Curvature);
}
