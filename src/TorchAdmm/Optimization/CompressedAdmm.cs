using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// One agent's optimizer, which runs Compressed ADMM-Tracking Gradient (Carnevale and Bastianello) with its neighbours.
/// Use it as any TorchSharp optimizer, then call <see cref="Finish"/>. With d neighbours j, gradient average u and compressor Q:
/// <code>
/// [y; s] = ([x; u] + Σ z_j) / (1 + Rho · d)           c_j  = Q(2 · Rho · [y; s] − z_j − m_j), sent to j
/// x'     = x + Gamma · (y − x) − LearningRate · s      m_j' = m_j + c_j
/// z_j'   = (1 − Alpha) · z_j + Alpha · h_j             h_j' = h_j + (the c that j sent)
/// </code>
/// </summary>
public sealed partial class CompressedAdmm : OptimizerHelper, torch.optim.IMomentum
{
    private const int FinishAttempts = 3;

    private readonly torch.nn.Module _model;
    private readonly ParameterTable _table;
    private readonly OptimizerHelper? _inner;
    private readonly Description _description;
    private Tensor[] _lastGoodBuffers = [];
    private bool _skipping,
        _disposed;

    /// <summary>Joins the other agents, and waits until all have joined. Agents whose weights differ take rank 0's.</summary>
    /// <param name="model">This agent's model, already on its final device and type. Frozen parameters must be equal on all agents.</param>
    /// <param name="peers">This agent's link to the others. It must outlive the optimizer.</param>
    /// <param name="options">The same on every agent.</param>
    /// <param name="groups">Parameters with settings of their own. All others form one more group, the last.</param>
    /// <exception cref="ArgumentException">A setting is out of range or conflicts with another.</exception>
    /// <exception cref="PeerException">An agent did not join in time, or differs in model or settings.</exception>
    public CompressedAdmm(torch.nn.Module model, PeerGroup peers, AdmmOptions? options = null, IEnumerable<ParameterGroup>? groups = null)
        : this(model, peers, options ?? new(), groups ?? [], alsoCompared: null) { }

    internal CompressedAdmm(
        torch.nn.Module model,
        PeerGroup peers,
        AdmmOptions options,
        IEnumerable<ParameterGroup> groups,
        Description? alsoCompared
    )
    {
        ArgumentNullException.ThrowIfNull(model);
        ArgumentNullException.ThrowIfNull(peers);
        options.Validate(peers.Agents);
        _parameter_groups = [];
        _model = model;
        _table = new(model);
        Options = options.Resolve(peers.Agents, _table.Layout);
        _table.AssignGroups(Options, groups);
        MemoryEstimate.RequireFit(MemoryEstimate.OfAgent(Options, _table, Options.Topology!.Degree(peers.Rank)), "This agent's state");
        try
        {
            OptimizerHelper? inner = null;
            OutsideCallersScope(() => inner = Options.InnerOptimizer?.Invoke(model));
            _inner = inner;
            _description = _table
                .Describe()
                .Add(new ModelState(model).DescribeShapes())
                .Add(Options.Describe())
                .Add("the inner optimizer", _inner?.GetType().Name);
            Agent = new(peers, Options, _table, DescribeForPeers().Add(alsoCompared));
            Agent.Join(model, _table);
            RememberBuffers();
        }
        catch
        {
            Dispose();
            throw;
        }
    }

    /// <summary>The options in force, with every automatic setting filled in.</summary>
    public AdmmOptions Options { get; }

    /// <summary>The number of steps taken. An agent that restores a checkpoint or rejoins a run starts where that left off.</summary>
    public int Round => Agent.Round;

    /// <summary>All the bytes that this agent has sent through its peer group, with headers and handshake.</summary>
    public long BytesSent => Agent.Session.Mailbox.BytesSent;

    /// <summary>The last group's momentum. Setting it sets every group's.</summary>
    public double Momentum
    {
        get => _table.Groups[^1].Momentum;
        set
        {
            Require.FromZeroBelowOne(value, nameof(Momentum));
            foreach (var group in _table.Groups)
                group.Momentum = value;
        }
    }

    /// <summary>What schedulers adjust: our groups, or the inner optimizer's if there is one.</summary>
    public override IEnumerable<torch.optim.ILearningRateController> ParamGroups => _inner?.ParamGroups ?? _table.Groups;

    internal Agent Agent { get; }

    /// <summary>Runs one round. It sends this round's messages and returns without waiting for the neighbours'.</summary>
    /// <param name="closure">Computes the loss and its gradient first, if given.</param>
    /// <returns>What the closure returned, or null.</returns>
    /// <exception cref="DivergenceException">A gradient is not finite, or the run has diverged.</exception>
    /// <exception cref="PeerException">A neighbour has failed or is missing, in synchronous mode.</exception>
    public override Tensor step(Func<Tensor>? closure = null)
    {
        Tensor? loss = null;
        if (closure is not null)
        {
            using var recording = torch.enable_grad();
            loss = closure();
        }

        for (int stage = 0; stage < Agent.Rule.Stages; stage++)
            RunStage(stage);
        return loss!;
    }

    /// <summary>Sets the gradients to zero.</summary>
    public override void zero_grad()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        _table.RequireSameParameters();
        _table.ZeroGradients();
    }

    /// <summary>
    /// Gives every agent the mean of their models, floating-point buffers such as BatchNorm's statistics included. Every agent must
    /// call it. One that has taken fewer steps than the others first keeps them company, with zero gradients.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed or is missing, in synchronous mode.</exception>
    public void Finish()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        _table.RequireSameParameters();
        for (int attempt = 1; attempt <= FinishAttempts; attempt++)
        {
            try
            {
                var gathering = AwaitEveryone();
                new ModelState(_model).Average(gathering);
                RememberBuffers();
                return;
            }
            catch (PeerException e) when (Agent.Session.IsTolerant)
            {
                Agent.Session.Logger.GatheringFailed(Agent.Session.Rank, "average its model", e.Message);
            }
        }
    }

    /// <summary>The trainable parameters, each once.</summary>
    public override IEnumerable<Parameter> parameters() => _table.Parameters;

    /// <summary>Not supported, because the agents agreed on their parameters when they joined.</summary>
    public override void add_param_group(ParamGroup param_group) =>
        throw new NotSupportedException("Agents agree on their parameters when they join. Give the groups to the constructor.");

    /// <summary>One stage of <see cref="step"/>. A simulation runs each stage for all agents before the next.</summary>
    internal void RunStage(int stage)
    {
        if (stage == 0)
            BindStep();
        if (_skipping)
            Agent.SitOut(silently: false);
        else
            Agent.RunStage(stage);
        if (stage < Agent.Rule.Stages - 1)
            return;

        if (!_skipping)
        {
            _table.WriteBack(gradientsToo: _inner is not null);
            _inner?.step();
        }

        Agent.EndRound();
    }

    internal void SitOut()
    {
        _table.BindWeights();
        Agent.SitOut(silently: true);
        Agent.EndRound();
    }

    internal void ZeroGradientsUnchecked() => _table.ZeroGradients();

    /// <inheritdoc/>
    protected override void Dispose(bool disposing)
    {
        if (disposing && !_disposed)
        {
            _disposed = true;
            Agent?.Dispose();
            _inner?.Dispose();
            _table?.Dispose();
            Array.ForEach(_lastGoodBuffers, buffer => buffer.Dispose());
        }

        base.Dispose(disposing);
    }

    // TorchSharp's optimizers leave some of the state that they make or load in whatever scope is open.
    private static void OutsideCallersScope(Action action)
    {
        using var scope = torch.NewDisposeScope();
        action();
        scope.Detach([.. scope.DisposablesView]);
    }

    private Description DescribeForPeers() =>
        new Description()
            .Add(_description)
            .Add(new ModelState(_model).DescribeFrozenValues())
            .Add("the learning rate", Description.List(ParamGroups.Select(group => group.LearningRate)))
            .Add("the momentum", Description.List(_table.Groups.Select(group => group.Momentum)))
            .Add("the weight decay", Description.List(_table.Groups.Select(group => group.WeightDecay)));

    private void BindStep()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        (_skipping, Agent.Trouble) = (false, null);
        _table.BindWeights();
        if (_table.BindGradients(writable: _inner is not null) is not { } name)
        {
            RememberBuffers();
            return;
        }

        int rank = Agent.Session.Rank;
        if (!Options.SkipNonFiniteGradients)
        {
            var failure = new DivergenceException($"On agent {rank}, the gradient of {name} is NaN or infinite", Round, rank, name);
            Agent.Trouble = failure.Message;
            throw failure;
        }

        // The forward pass that led here may have spoilt BatchNorm's statistics too.
        Agent.Session.Logger.RoundSkipped(rank, Round, name);
        ModelState.Copy(_lastGoodBuffers, new ModelState(_model).Buffers);
        _table.ZeroGradients();
        _table.BindGradients(writable: _inner is not null);
        _skipping = Agent.Rule.SurvivesAbsence;
    }

    private void RememberBuffers()
    {
        if (!Options.SkipNonFiniteGradients)
            return;
        Array.ForEach(_lastGoodBuffers, buffer => buffer.Dispose());
        _lastGoodBuffers = [.. _model.named_buffers().Select(entry => entry.buffer.clone().DetachFromDisposeScope())];
    }

    private Gathering AwaitEveryone()
    {
        var collectives = Agent.Session.Collectives;
        collectives.WhileWaiting = () => Agent.Links.IsBehind(Round) && StepWithoutGradient();
        try
        {
            var gathering = collectives.Convene(Collectives.AfterTraining);
            int last = Agent.Session.IsTolerant ? Round : gathering.Reduce<int>([Round], Math.Max)[0];
            while (Round < last)
                StepWithoutGradient();
            return gathering;
        }
        finally
        {
            collectives.WhileWaiting = null;
        }
    }

    private bool StepWithoutGradient()
    {
        _table.ZeroGradients();
        step();
        return true;
    }
}
