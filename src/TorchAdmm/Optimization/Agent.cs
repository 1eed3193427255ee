namespace TorchAdmm;

/// <summary>
/// Joins a rule to its links, and counts the rounds. A step is <see cref="RunStage"/> for each stage, then <see cref="EndRound"/>.
/// </summary>
internal sealed class Agent : IDisposable
{
    /// <summary>The weight of the past in <see cref="RecentSteps"/>. It is BatchNorm's default.</summary>
    private const double Memory = 0.9;

    private readonly ParameterTable _table;
    private readonly WorkerTeam _team;
    private readonly List<ByteBuffer> _messages = [];
    private int? _stages;
    private bool _hasStepped;
    private DivergenceException? _lastDivergence;

    /// <summary>Kept from joining until the first step, in case a checkpoint from before it is restored.</summary>
    private Welcome? _welcome;

    public Agent(PeerGroup peers, AdmmOptions resolved, ParameterTable table, Description description)
    {
        (_table, Options, _team) = (table, resolved, new(resolved.Threads ?? 1));
        try
        {
            Rule = CreateRule(peers.Rank);
        }
        catch
        {
            _team.Dispose();
            throw;
        }

        Session = new(peers, new(resolved.Topology!, resolved.Timeout, resolved.FaultTolerance, resolved.Logger), description);
        Session.Links = CreateLinks();
    }

    public AdmmOptions Options { get; private set; }

    public Rule Rule { get; private set; }

    public Session Session { get; }

    public Links Links => Session.Links!;

    /// <summary>The stages of the current round. One without an exchange has a single stage, which the rule does not see.</summary>
    public int Stages => _stages ??= Rule.ExchangesIn(Round) ? Rule.Stages : 1;

    /// <summary>The rounds in which this agent had a gradient, with older ones counting less.</summary>
    public double RecentSteps { get; private set; }

    public int Round { get; private set; }

    private TolerantLinks? Tolerant => Links as TolerantLinks;

    /// <summary>Shakes hands, and starts from the lowest rank's model, or from a neighbour's if the run is already under way.</summary>
    public void Join()
    {
        Ranks founders = Ranks.None;
        _welcome = Session.Handshake.Start("the constructor", communicator =>
        {
            new ModelMean(_table.State, communicator).Align(isSource: communicator.Place == 0);
            founders = communicator.Ranks;
        });

        var topology = Session.Settings.Topology;
        Tolerant?.Start(founders.Count == 0 ? [] : topology.Around(Session.Rank, founders.ToHashSet().Contains).Neighbours);
        if (_welcome is not null)
            Adopt(_welcome);
        StartRule();
        Session.Handshake.Complete(DescribeModel);
        Session.Logger.Joined(Session.Rank, topology.Agents);
        if (_welcome is null && founders.Count < topology.Agents)
            Session.Logger.StartedWithoutAll(Ranks.InWords(founders.Others(topology.Agents)));
    }

    /// <summary>A neighbour's round and weights, if this tolerant agent has fallen far behind.</summary>
    public Welcome? FindWelcome() =>
        _welcome is { } first && Tolerant!.CatchUp.IsFarBehind(first.Progress) ? first : Tolerant?.CatchUp.Poll();

    public void Adopt(Welcome welcome)
    {
        var catchUp = Tolerant!.CatchUp;
        DropLinks();
        ModelState.FromBytes(welcome.State, _table.State.Changing);
        (Round, catchUp.SharedRound, _stages) = (welcome.Progress.Round, welcome.Progress.SharedRound, null);
        catchUp.MarkFresh(true);
        catchUp.Publish(Round);
        if (welcome != _welcome || !Session.Handshake.IsComplete)
            Session.Logger.Rejoined(Session.Rank, Round);
    }

    /// <summary>Takes other settings. The state must then be restored, or started over.</summary>
    public void Rebuild(AdmmOptions resolved)
    {
        Options = resolved;
        Rule = CreateRule(Session.Rank);
        Session.Links = CreateLinks();
    }

    /// <summary>Starts all synchronous agents afresh at a round, from one's weights.</summary>
    public void StartOver(Communicator communicator, bool isSource, int round)
    {
        new ModelMean(_table.State, communicator).Align(isSource);
        (Round, _stages, RecentSteps) = (round, null, 1 / (1 - Memory));
        StartRule();
    }

    public void RunStage(int stage)
    {
        if (stage == 0 && _table.TakeNewsOfWeights())
        {
            Rule.AcceptNewWeights();
            if (Rule.SurvivesAbsence)
                Links.RestartAll();
        }

        Links.Deliver(Round);
        ClearMessages();
        try
        {
            if (Rule.Step(Round, stage, _messages))
                Links.Post(Round, _messages);
        }
        catch (OverflowException)
        {
            throw Diverged($"The state of agent {Session.Rank} grew beyond 1e15");
        }
    }

    /// <summary>Makes the error to throw, and remembers it for the neighbours.</summary>
    public DivergenceException Diverged(string symptom, string? parameter = null) =>
        _lastDivergence = new(symptom, Round, Session.Rank, parameter);

    /// <summary>Holds x and z for a round, and still applies what arrives.</summary>
    /// <param name="silently">If false, it sends empty messages, so that nobody waits.</param>
    public void SitOut(bool silently)
    {
        Links.Deliver(Round);
        ClearMessages();
        if (!silently)
            Links.Post(Round, _messages);
    }

    public void EndRound(bool hadGradient)
    {
        (Round, _stages, _hasStepped, _welcome) = (Tolerant?.CatchUp.RoundAfter(Round) ?? Round + 1, null, true, null);
        Tolerant?.CatchUp.Publish(Round);
        RecentSteps = Memory * RecentSteps + (hadGradient ? 1 : 0);
    }

    public void DropLinks() => Tolerant?.DropAll();

    public void Persist(StateArchive archive)
    {
        (Round, _stages) = (archive.Exchange(Round), null);
        RecentSteps = archive.Version < 2 ? 1 / (1 - Memory) : archive.Exchange(RecentSteps);
        Links.Persist(archive);
        Rule.Persist(archive);
        if (Tolerant?.CatchUp is not { } catchUp)
            return;
        catchUp.SharedRound = archive.Version < 2 ? Round : archive.Exchange(catchUp.SharedRound);
        if (!archive.Restoring)
            return;

        DropLinks();
        catchUp.MarkFresh(false);
        catchUp.Publish(Round, isUrgent: true);
        if (_hasStepped)
            catchUp.KeepOwnWeights();
    }

    /// <summary>Leaves the run, and tells the neighbours why. Only the first reason counts.</summary>
    public void Fail(string reason) => Session.Close($"failed: {reason}");

    public void Dispose()
    {
        if (_lastDivergence?.Round == Round)
            Fail(_lastDivergence.Message);
        Session.Close($"left the run at round {Round}. Every agent must call Finish before it leaves.");
        _team.Dispose();
    }

    private Rule CreateRule(int rank)
    {
        if (Options.HalfPrecisionLinks && _table.IsDouble)
            throw new ArgumentException("16-bit link state would waste a float64 model's precision. Use float32, or leave it out.");
        var setup = new RuleSetup(rank, Options, _table.Layout, _table.Segments, _team);
        var rule = _table.IsDouble ? Options.Rule.Create<double>(setup) : Options.Rule.Create<float>(setup);
        return rule.MaxMessageBytes <= FrameHeader.MaxFrameBytes - 1024
            ? rule
            : throw new ArgumentException(
                $"A message could reach {ByteSize.Format(rule.MaxMessageBytes)}, and the limit is 1 GiB. Compress more."
            );
    }

    private byte[]? DescribeModel()
    {
        var state = _table.State;
        return state.Trained.All(tensor => ValueRange.Of(tensor).IsFinite) ? ModelState.ToBytes(state.Changing) : null;
    }

    private Links CreateLinks() => Session.IsTolerant ? new TolerantLinks(Session, Rule) : new SynchronousLinks(Session, Rule, _team);

    private void StartRule()
    {
        _table.BindWeights();
        _table.AfterRound();
        Rule.Start();
    }

    private void ClearMessages()
    {
        while (_messages.Count < (Tolerant?.Slots ?? Session.Neighbours.Length))
            _messages.Add(new());
        foreach (var message in _messages)
            message.Clear();
    }
}
