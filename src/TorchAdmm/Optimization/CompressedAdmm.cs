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
public sealed class CompressedAdmm : OptimizerHelper, torch.optim.IMomentum
{
    /// <summary>Looking through the whole model for a swapped parameter is slow, so under a local optimizer it is done every so many rounds.</summary>
    private const int RoundsBetweenSearches = 16;

    /// <summary>Null for a lone agent, and under the built-in loop, which makes no slips.</summary>
    private readonly LoopWatch? _loop;
    private readonly Gatherings _gatherings;
    private readonly AgentArchive _archive;
    private (int Restorations, int Round) _lastSeeded;
    private int _seedings;
    private bool _disposed;

    /// <summary>Joins the other agents, and waits until all have joined, or in tolerant mode enough. Agents whose weights differ take the lowest rank's.</summary>
    /// <param name="model">This agent's model, already on its final device and type. Frozen parameters must be equal on all agents.</param>
    /// <param name="peers">This agent's link to the others. It must outlive the optimizer.</param>
    /// <param name="options">The same on every agent.</param>
    /// <param name="groups">Parameters with settings of their own. All others form one more group, the last.</param>
    /// <exception cref="ArgumentException">A setting is out of range or conflicts with another.</exception>
    /// <exception cref="PeerException">An agent did not join in time, or differs in model or settings.</exception>
    public CompressedAdmm(torch.nn.Module model, PeerGroup peers, AdmmOptions? options = null, IEnumerable<ParameterGroup>? groups = null)
        : this(Prepare(model, peers, options ?? new(), groups ?? [], ownsOptimizer: true), loopSettings: null) { }

    /// <summary>For the built-in loop, whose settings all agents must share too.</summary>
    internal CompressedAdmm(Description loopSettings, torch.nn.Module model, PeerGroup peers, AdmmOptions options)
        : this(Prepare(model, peers, options, groups: [], ownsOptimizer: true), loopSettings) { }

    private CompressedAdmm(Trainee trainee, Description? loopSettings)
    {
        _parameter_groups = [];
        Trainee = trainee;
        try
        {
            Stepper = new(trainee, loopSettings) { BeforeIdleStep = RequireOwnModel };
        }
        catch
        {
            trainee.Dispose();
            throw;
        }

        bool isUsersLoop = loopSettings is null;
        _loop = isUsersLoop && trainee.Peers.Agents > 1 ? new(trainee) : null;
        _gatherings = new(trainee, Stepper, _loop);
        _archive = new(trainee, Stepper, _loop);
    }

    /// <summary>The options in force, with every automatic setting filled in.</summary>
    public AdmmOptions Options => Trainee.Options;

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
        get => Options.LocalOptimizer is null ? Table.Groups[^1].Momentum : OptimizerGroup.MomentumOf(ParamGroups.Last());
        set
        {
            Require.FromZeroBelowOne(value, nameof(Momentum));
            foreach (var group in Options.LocalOptimizer is null ? Table.Groups : ParamGroups)
                OptimizerGroup.SetMomentum(group, value);
        }
    }

    /// <summary>What schedulers adjust: our groups, or the local or inner optimizer's if there is one.</summary>
    public override IEnumerable<torch.optim.ILearningRateController> ParamGroups => Trainee.Groups;

    /// <summary>
    /// The ranks whose weights or values went into the last <see cref="Finish()"/>, <see cref="UseMeanModel"/> or agreement. In
    /// synchronous mode that is all of them. In tolerant mode it is those that could be reached, and perhaps this agent alone.
    /// </summary>
    public IReadOnlyList<int> AgentsCovered => _gatherings.Covered;

    /// <summary>The other ranks, which that call could not reach.</summary>
    public IReadOnlyList<int> AgentsMissing => _gatherings.Missing;

    /// <summary>
    /// The schedulers whose state is saved and restored with this optimizer's. Add yours before saving or loading, and a resumed run
    /// follows the same rates to the bit.
    /// </summary>
    public IList<torch.optim.lr_scheduler.LRScheduler> Schedulers => Trainee.Schedulers;

    internal Trainee Trainee { get; }

    internal Stepper Stepper { get; }

    internal Agent Agent => Stepper.Agent;

    internal ParameterTable Table => Trainee.Table;

    /// <summary>Only the agent's own model may be saved or restored.</summary>
    internal AgentArchive Archive
    {
        get
        {
            RequireOwnModel();
            return _archive;
        }
    }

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
        var wrapping = (options ?? new()) with { LocalOptimizer = _ => optimizer };
        return new(Prepare(model, peers, wrapping, groups: [], ownsOptimizer: false), loopSettings: null);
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

        RequireOwnModel();
        _loop?.BeforeStep();
        if (_archive.Schedule.SeemsRestarted(Trainee.Groups[0]))
            Options.Log.ScheduleStartsAgain(Trainee.Rank);
        Stepper.Step(Turn.Training);
        _loop?.AfterStep();
        return loss!;
    }

    /// <summary>Sets the gradients to zero, those of any parameters that a local or inner optimizer holds beyond the model's too.</summary>
    public override void zero_grad()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        if (!Options.TakesLocalSteps || Round % RoundsBetweenSearches == 0)
            Table.RequireSameParameters();
        Trainee.ZeroGradients();
    }

    /// <summary>
    /// Makes dropout and other draws from torch's generator repeat, whatever the threads, until the result is disposed. It seeds the
    /// generator from the seed, rank and round, and agents in this process take turns. Put only the forward pass inside it.
    /// </summary>
    public IDisposable SeedRandomness()
    {
        // Each call within a round gets a seed of its own.
        var now = (_archive.Restorations, Round);
        _seedings = now == _lastSeeded ? _seedings + 1 : 1;
        _lastSeeded = now;
        return SeededRandomness.For(Options.Seed, Trainee.Rank, Round, _seedings);
    }

    /// <summary>
    /// Gives every agent the mean of their models. Every agent must call it, and one that has taken fewer steps than the others first
    /// steps along without a gradient. Buffers such as BatchNorm's statistics count by the steps that each agent has lately taken. The mean
    /// of a large tensor is rounded by less than the agents differed, which saves most of the bytes, unless you have changed that tensor
    /// by hand. An agent whose weights are not finite is named in a warning, and takes the mean of the others. In tolerant mode, see
    /// <see cref="AgentsMissing"/> for who is left out.
    /// </summary>
    /// <exception cref="InvalidOperationException">Only the wrapped optimizer has been stepped, and never this one.</exception>
    /// <exception cref="DivergenceException">No agent's weights are finite.</exception>
    /// <exception cref="PeerException">
    /// A synchronous neighbour has failed, is missing or is in another call. Or fewer agents came than
    /// <see cref="FaultTolerance.MinAgents"/>, in which case the model holds their mean.
    /// </exception>
    public void Finish()
    {
        Finish(nearly: true, (_, _) => { });
        _loop?.AfterFinish(Round, Stepper.IdleRounds);
        Stepper.ForgetIdleness();
        if (Options.FaultTolerance?.Shortfall(AgentsCovered, AgentsMissing) is { } shortfall)
            throw new PeerException(shortfall);
    }

    /// <summary>
    /// Puts the agents' mean model in place of this agent's own until the result is disposed. Training then goes on to the same bits as
    /// without it. Every agent must call it, and it sends as much as <see cref="Finish()"/>.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed, is missing or is in another call, in synchronous mode.</exception>
    public IDisposable UseMeanModel()
    {
        RequireOwnModel();
        return _gatherings.UseMeanModel();
    }

    /// <summary>
    /// The mean of the agents' values, with the same bits on each. Every agent must call it. One that has taken fewer steps than the
    /// others first steps along without a gradient; tolerant agents must call it after the same number of steps.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed, is missing or is in another call, in synchronous mode.</exception>
    public double AgreeOnMean(double value) => Agree(Combination.Mean, [value])[0];

    /// <summary>The mean of each of up to 65,536 values, as <see cref="AgreeOnMean(double)"/> gives for one.</summary>
    public double[] AgreeOnMean(params double[] values) => Agree(Combination.Mean, values);

    /// <summary>The sum of the agents' values, under the rules of <see cref="AgreeOnMean(double)"/>.</summary>
    public double AgreeOnSum(double value) => Agree(Combination.Sum, [value])[0];

    /// <summary>The sum of each of several values, such as a count of hits and one of rows.</summary>
    public double[] AgreeOnSum(params double[] values) => Agree(Combination.Sum, values);

    /// <summary>The largest of the agents' values, under the rules of <see cref="AgreeOnMean(double)"/>.</summary>
    public double AgreeOnMax(double value) => Agree(Combination.Max, [value])[0];

    /// <summary>The largest of each of several values.</summary>
    public double[] AgreeOnMax(params double[] values) => Agree(Combination.Max, values);

    /// <summary>
    /// Saves this agent's model and all the optimizer's state, messages in flight included, for which it waits until the neighbours
    /// have taken the same step. The file that it replaces is kept beside it, with <c>.previous</c> added to the name.
    /// </summary>
    /// <param name="path">A file of this agent's own.</param>
    public void SaveCheckpoint(string path) => Archive.SaveCheckpoint(path);

    /// <summary>
    /// Restores the model and the optimizer. Every agent must call it, each with its own file. Settings that the options leave open
    /// become those of the checkpoint. If synchronous agents' files are of different rounds, those ahead take their previous file where
    /// that makes the rounds equal. Otherwise all go on from the furthest weights and round, with a warning.
    /// </summary>
    /// <exception cref="InvalidDataException">
    /// The file is damaged, or is of another agent, model or settings. Nothing has changed.
    /// </exception>
    /// <exception cref="PeerException">The agents restored different settings, or one is in another call.</exception>
    public void LoadCheckpoint(string path) => Archive.LoadCheckpoint(path);

    /// <summary>
    /// All the optimizer's state as one entry, so that <c>save_state_dict</c> and <c>load_state_dict</c> carry it whole.
    /// They follow the rules of <see cref="SaveCheckpoint"/> and <see cref="LoadCheckpoint"/>, but leave the model to you.
    /// </summary>
    public override StateDictionary state_dict()
    {
        var dictionary = base.state_dict();
        dictionary.State.Add(new WholeState(() => Archive));
        return dictionary;
    }

    /// <summary>The trainable parameters, each once.</summary>
    public override IEnumerable<Parameter> parameters() => Table.Parameters;

    /// <summary>Not supported, because the agents agreed on their parameters when they joined.</summary>
    public override void add_param_group(ParamGroup param_group) =>
        throw new NotSupportedException("Agents agree on their parameters when they join. Give the groups to the constructor.");

    /// <inheritdoc cref="Gatherings.Finish"/>
    internal void Finish(bool nearly, Action<Communicator, double> then)
    {
        RequireOwnModel();
        _gatherings.Finish(nearly, then);
    }

    /// <inheritdoc/>
    protected override void Dispose(bool disposing)
    {
        if (disposing && !_disposed)
        {
            _disposed = true;
            _gatherings.Dispose();
            _loop?.BeforeLeaving();
            Stepper.Dispose();
            Trainee.Dispose();
        }

        base.Dispose(disposing);
    }

    private static Trainee Prepare(
        torch.nn.Module model,
        PeerGroup peers,
        AdmmOptions options,
        IEnumerable<ParameterGroup> groups,
        bool ownsOptimizer
    )
    {
        ArgumentNullException.ThrowIfNull(model);
        ArgumentNullException.ThrowIfNull(peers);
        options.Validate(peers.Agents);
        return new(model, peers, options, groups, ownsOptimizer);
    }

    private double[] Agree(Combination combination, double[] values)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        return _gatherings.Agree(combination, values);
    }

    private void RequireOwnModel()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        if (_gatherings.IsMeanInUse)
            throw new InvalidOperationException(
                "The mean model is in use. Dispose the result of UseMeanModel first, on every agent alike."
            );
    }
}
