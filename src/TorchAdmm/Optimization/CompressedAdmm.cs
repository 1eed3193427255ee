using System.Diagnostics.CodeAnalysis;
using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// One agent's optimizer, which runs Compressed ADMM-Tracking Gradient (Carnevale and Bastianello) with its neighbours.
/// Use it as any TorchSharp optimizer, then call <see cref="Finish()"/>. With d neighbours j, gradient average u and compressor Q:
/// <code>
/// [y; s] = ([x; u] + Σ z_j) / (1 + Rho · d)           c_j  = Q(2 · Rho · [y; s] − z_j − m_j), sent to j
/// x'     = x + Gamma · (y − x) − LearningRate · s      m_j' = m_j + c_j
/// z_j'   = (1 − Alpha) · z_j + Alpha · h_j             h_j' = h_j + (the c that j sent)
/// </code>
/// To keep an optimizer of your own, such as AdamW, set <see cref="AdmmOptions.LocalOptimizer"/> or call <see cref="Wrap"/>.
/// </summary>
public sealed partial class CompressedAdmm : OptimizerHelper, torch.optim.IMomentum
{
    private readonly torch.nn.Module _model;
    private readonly ParameterTable _table;
    private readonly AdmmOptions _given;
    private readonly ParameterClaim _claim;
    private readonly PeerGroup _peers;
    private readonly Description? _alsoCompared;

    /// <summary>The user's local or inner optimizer, or else plain descent if anything needs that.</summary>
    private readonly HeldOptimizer? _held;

    /// <summary>Null under the built-in loop, which makes no slips.</summary>
    private readonly LoopWatch? _loop;
    private readonly ScheduleWatch _schedule = new();
    private Stepper _stepper;
    private Tensor[] _lastGoodBuffers = [];
    private (int Round, int Turn) _lastSeeded;
    private bool _hasGradient,
        _disposed;

    /// <summary>Joins the other agents, and waits until all have joined, or in tolerant mode enough. Agents whose weights differ take the lowest rank's.</summary>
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
        Description? alsoCompared,
        bool ownsOptimizer = true
    )
    {
        ArgumentNullException.ThrowIfNull(model);
        ArgumentNullException.ThrowIfNull(peers);
        options.Validate(peers.Agents);
        _parameter_groups = [];
        (_model, _given, _table) = (model, options, new(model, options.IsPersonal));
        _peers = peers;
        _alsoCompared = alsoCompared;
        try
        {
            _claim = new(peers, _table);
            var optimizer = Scopes.Outside(() => (options.LocalOptimizer ?? options.InnerOptimizer)?.Invoke(model));
            _held = optimizer is null ? null : new(optimizer, _table, ownsOptimizer);
            if (options.LocalOptimizer is not null)
                _table.RequireSteppedBy(optimizer);
            Options = Resolve(options, peers.Agents);
            _table.AssignGroups(Options, groups);
            if (optimizer is null && (Options.TakesLocalSteps ? _table.Parameters : _table.Personal).ToList() is [_, ..] stepped)
                _held = new(PlainDescent.Of(_table, stepped), _table, isOwned: true);

            MemoryEstimate.RequireFit(MemoryEstimate.OfAgent(Options, _table, Options.Topology!.Degree(peers.Rank)), "This agent's state");
            if (_held?.Fault is { } fault)
                options.Log.OptimizerIsFaulty(fault);
            Join();
            RememberBuffers();
            if (alsoCompared is null && peers.Agents > 1)
                _loop = new(peers.Rank, _table, options.LocalOptimizer is null ? null : _held, options.Log);
        }
        catch
        {
            Dispose();
            throw;
        }
    }

    /// <summary>The options in force, with every automatic setting filled in.</summary>
    public AdmmOptions Options { get; private set; }

    /// <summary>
    /// The number of steps taken. An agent that restores a checkpoint starts where that left off. A tolerant one that joins late, or has
    /// lost its links and fallen far behind, jumps to its neighbours' round, so let this drive a tolerant loop.
    /// </summary>
    public int Round => Agent.Round;

    /// <summary>All the bytes that this agent has sent through its peer group, with headers and handshake.</summary>
    public long BytesSent => Agent.Session.Mailbox.BytesSent;

    /// <summary>The last group's momentum. Setting it sets every group's. With a local optimizer, it is that one's momentum or β₁.</summary>
    public double Momentum
    {
        get => Options.LocalOptimizer is null ? _table.Groups[^1].Momentum : OptimizerGroup.MomentumOf(ParamGroups.Last());
        set
        {
            Require.FromZeroBelowOne(value, nameof(Momentum));
            foreach (var group in Options.LocalOptimizer is null ? _table.Groups : ParamGroups)
                OptimizerGroup.SetMomentum(group, value);
        }
    }

    /// <summary>What schedulers adjust: our groups, or the local or inner optimizer's if there is one.</summary>
    public override IEnumerable<torch.optim.ILearningRateController> ParamGroups => Groups;

    internal Agent Agent { get; private set; }

    internal ParameterTable Table => _table;

    private IReadOnlyList<torch.optim.ILearningRateController> Groups => _held?.Groups ?? _table.Groups;

    /// <summary>
    /// Makes an optimizer that you already have this agent's <see cref="AdmmOptions.LocalOptimizer"/>. From then on, call
    /// <see cref="step"/> on the result. Schedulers may stay attached to the first, which remains yours to dispose.
    /// </summary>
    /// <param name="optimizer">An optimizer of the model's parameters, with the settings that suit one machine.</param>
    /// <param name="model">This agent's model.</param>
    /// <param name="peers">This agent's link to the others. It must outlive the result.</param>
    /// <param name="options">The same on every agent.</param>
    /// <exception cref="ArgumentException">The optimizer is not this model's, or a setting is out of range or conflicts with another.</exception>
    /// <exception cref="PeerException">An agent did not join in time, or differs in model or settings.</exception>
    public static CompressedAdmm Wrap(OptimizerHelper optimizer, torch.nn.Module model, PeerGroup peers, AdmmOptions? options = null)
    {
        ArgumentNullException.ThrowIfNull(optimizer);
        if (options?.LocalOptimizer is not null)
            throw new ArgumentException("The options name a local optimizer too. Leave that out, or use the constructor.", nameof(options));
        return new(model, peers, (options ?? new()) with { LocalOptimizer = _ => optimizer }, [], alsoCompared: null, ownsOptimizer: false);
    }

    /// <summary>Runs one round. It sends any messages that are due and returns without waiting for the neighbours'.</summary>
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

        ObjectDisposedException.ThrowIf(_disposed, this);
        _loop?.BeforeStep();
        if (_schedule.SeemsRestarted(Groups[0]))
            Options.Log.ScheduleStartsAgain(Agent.Session.Rank);
        for (int stage = 0, stages = Agent.Stages; stage < stages; stage++)
            RunStage(stage);
        _loop?.AfterStep();
        return loss!;
    }

    /// <summary>Sets the gradients to zero, those of any parameters that a local or inner optimizer holds beyond the model's too.</summary>
    public override void zero_grad()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        if (!_stepper.NoticesSwaps || Round % 16 == 0)
            _table.RequireSameParameters();
        ZeroGradientsUnchecked();
    }

    /// <summary>
    /// Makes dropout and other draws from torch's generator repeat, whatever the threads, until the result is disposed. It seeds the
    /// generator from the seed, rank and round, and agents in this process take turns. Put only the forward pass inside it.
    /// </summary>
    public IDisposable SeedRandomness()
    {
        _lastSeeded = (Round, _lastSeeded.Round == Round ? _lastSeeded.Turn + 1 : 1);
        return SeededRandomness.For(Options.Seed, Agent.Session.Rank, Round, _lastSeeded.Turn);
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
            BeginRound();
        ContinueRound(stage);
    }

    internal void SitOut()
    {
        _stepper.SitOut();
        Agent.EndRound(hadGradient: false);
    }

    internal void ZeroGradientsUnchecked()
    {
        _table.ZeroGradients();
        _held?.ZeroOtherGradients();
    }

    /// <inheritdoc/>
    protected override void Dispose(bool disposing)
    {
        if (disposing && !_disposed)
        {
            _meanInUse?.Dispose();
            _disposed = true;
            _loop?.BeforeLeaving();
            Agent?.Dispose();
            _stepper?.Dispose();
            _held?.Dispose();
            _claim?.Dispose();
            _table?.Dispose();
            Array.ForEach(_lastGoodBuffers, buffer => buffer.Dispose());
        }

        base.Dispose(disposing);
    }

    private AdmmOptions Resolve(AdmmOptions options, int agents) =>
        options.Rule.WithDefaultsForOptimizer(options.Resolve(agents, _table.Layout), _held?.SeemsToNormalise == true);

    [MemberNotNull(nameof(Agent), nameof(_stepper))]
    private void Join()
    {
        Agent = new(_peers, Options, _table, DescribeForPeers().Add(_alsoCompared));
        _stepper = CreateStepper();
        Agent.Join();
        Agent.Session.IdleStepper = this;
    }

    private Stepper CreateStepper() =>
        Agent.Rule is ILocalRule ? new LocalStepper(Agent, _table, _held!) : new GradientStepper(Agent, _table, _held);

    private Description Describe(AdmmOptions resolved) =>
        _table.Describe().Add(_table.State.DescribeShapes()).Add(resolved.Describe(_held?.Optimizer));

    private Description DescribeForPeers() =>
        Describe(Options)
            .Add(_table.State.DescribeFrozenValues())
            .Add("the learning rate", Description.List(ParamGroups.Select(BaseRateOf)))
            .Add("the momentum", Description.List(_table.Groups.Select(group => group.Momentum)))
            .Add("the weight decay", Description.List(_table.Groups.Select(group => group.WeightDecay)))
            .Add("the optimizer's weight decay", Options.HasOptimizer ? _held!.DescribeWeightDecay() : null)
            .Add("maximizing", Options.HasOptimizer ? _held!.DescribeMaximizing() : null);

    // A warm-up has changed the rate before the first step, and by more on a site whose schedule is shorter.
    private static double BaseRateOf(torch.optim.ILearningRateController group) =>
        group is ParamGroup { Options.InitialLearningRate: 0 } ? group.LearningRate : group.InitialLearningRate;

    private void BeginRound()
    {
        RequireOwnModel();
        _idleness.OnlyFollowed = false;
        _stepper.BeforeChanges();
        if (_stepper.TryBegin() is not { } name)
        {
            _hasGradient = true;
            RememberBuffers();
            return;
        }

        int rank = Agent.Session.Rank;
        if (!Options.SkipNonFiniteGradients)
            throw Agent.Diverged($"On agent {rank}, the gradient of {name} is NaN or infinite", name);

        // The forward pass that led here may have spoilt BatchNorm's statistics too.
        Agent.Session.Logger.RoundSkipped(rank, Round, name);
        ModelState.Copy(_lastGoodBuffers, new ModelState(_model).Buffers);
        ZeroGradientsUnchecked();
        _stepper.BeginIdle(skipping: true);
    }

    private void ContinueRound(int stage)
    {
        bool isLast = stage == Agent.Stages - 1;
        _stepper.RunStage(stage);
        if (!isLast)
            return;
        _stepper.AfterChanges();
        Agent.EndRound(_hasGradient);
        _hasGradient = false;
        CatchUp();
    }

    private void CatchUp()
    {
        if (Agent.FindWelcome() is { } welcome)
            Adopt(welcome);
    }

    private void Adopt(Welcome welcome) => ReplaceWeights(() => Agent.Adopt(welcome));

    private void ReplaceWeights(Action replace)
    {
        _stepper.BeforeChanges();
        _stepper.Around(replace);
        _stepper.AfterChanges();
        RememberBuffers();
    }

    private void RememberBuffers()
    {
        if (!Options.SkipNonFiniteGradients)
            return;
        Array.ForEach(_lastGoodBuffers, buffer => buffer.Dispose());
        _lastGoodBuffers = [.. _model.named_buffers().Select(entry => entry.buffer.clone().DetachFromDisposeScope())];
    }
}
