namespace TorchAdmm;

/// <summary>How the learning rate changes over a run.</summary>
public enum Schedule
{
    /// <summary>In round t of T, the rate is multiplied by (1 + cos(π t / T)) / 2.</summary>
    Cosine = 0,

    /// <summary>It does not change.</summary>
    Constant = 1,
}

/// <summary>The optimizer's options, and those of the loop around it.</summary>
public sealed record TrainingOptions : AdmmOptions
{
    /// <summary>The <see cref="BatchSize"/> with which each agent uses all its rows in every round.</summary>
    public const int FullBatch = int.MaxValue;

    /// <summary>
    /// Rows an agent uses a round, at least 1; 32 by default. Agent i draws <c>shard.Batches(BatchSize, rounds, Seed + i)</c>.
    /// Under <see cref="Privacy"/> it is the size of an average batch, and by default 4% of an average shard, up to 1,024.
    /// </summary>
    public int BatchSize
    {
        get => GivenBatchSize ?? 32;
        init => GivenBatchSize = value;
    }

    /// <summary>
    /// The most rounds to run, at least 1. Without this or <see cref="Epochs"/>: 10 epochs or 2,000 rounds, whichever is more.
    /// With <see cref="EarlyStopping"/>, up to 300 epochs within 20,000 rounds if that is more still. With <see cref="Privacy"/>, 1,000.
    /// </summary>
    public int? Rounds { get; init; }

    /// <summary>
    /// The most passes over a shard of mean size, above 0. With <see cref="Rounds"/> too, the first limit reached ends the run.
    /// </summary>
    public double? Epochs { get; init; }

    /// <summary>
    /// Stops once a measured <see cref="Measurement.GradientNorm"/> is no larger. At 0, the default, it never stops early.
    /// </summary>
    public double Tolerance { get; init; }

    /// <summary>If set, the run hands over its best model on validation rows, and stops once it overfits. None by default.</summary>
    public EarlyStoppingOptions? EarlyStopping { get; init; }

    /// <summary>How the learning rate changes. Cosine decay by default.</summary>
    public Schedule Schedule { get; init; }

    /// <summary>In round t before this many, the rate is also multiplied by (t + 1) / this. It is 0 by default.</summary>
    public int WarmUpRounds { get; init; }

    /// <summary>
    /// If set, above 0: an agent's gradient is scaled down to this norm where it is longer, as by <c>clip_grad_norm_</c>. None by default.
    /// </summary>
    public double? MaxGradientNorm { get; init; }

    /// <summary>
    /// Makes a TorchSharp scheduler for each agent's optimizer, in place of <see cref="Schedule"/>. It is stepped after every round, or if
    /// it is a <c>ReduceLROnPlateau</c>, at every measurement with the training loss. Checkpoints hold its state.
    /// </summary>
    public Func<torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler>? Scheduler { get; init; }

    /// <summary>
    /// Whether dropout and other draws from torch's generator repeat from the seed, whatever the threads, as they do by default.
    /// Agents in one process whose models draw must then take turns at their forward passes.
    /// </summary>
    public bool RepeatableRandomness { get; init; } = true;

    /// <summary>
    /// Rounds between measurements, at least 1. If this or a tolerance is set, each reads all the training rows and takes the gradient.
    /// Otherwise there are up to 40, at least an epoch and 10 rounds apart, and only the last and one in every 30 epochs do; the others
    /// sample the training rows. Across processes a measurement sends whole models, so there the default is the last alone.
    /// </summary>
    public int? MeasureEvery { get; init; }

    /// <summary>Rows on which the mean model is scored.</summary>
    public Dataset? TestData { get; init; }

    /// <summary>If true, every row counts the same. By default every agent does, whatever the size of its shard.</summary>
    public bool WeightByRows { get; init; }

    /// <summary>
    /// Whether a simulation may compute many agents' gradients in one autograd call, as it does by default for small stacks of
    /// linear layers under our losses. Results are equal to rounding; turn it off to get the same bits as separate agents.
    /// </summary>
    public bool BatchAgents { get; init; } = true;

    /// <summary>
    /// If set, each agent trains by DP-SGD within this budget, and sends nothing else of its rows but a noisy count. Across processes all
    /// agents or none must have one, each its own, and an agent's measurements are of its own rows alone. None by default.
    /// </summary>
    public PrivacyOptions? Privacy { get; init; }

    /// <summary>Faults for a simulation to inject. None by default.</summary>
    public NetworkFaults? Faults { get; init; }

    /// <summary>Where to keep checkpoints. None by default.</summary>
    public CheckpointOptions? Checkpoints { get; init; }

    /// <summary>Called on the training thread after every measurement, and in between about ten times a second.</summary>
    public Action<TrainingProgress>? Progress { get; init; }

    internal int? GivenBatchSize { get; private init; }

    /// <summary>Set if <see cref="AdmmOptions.LocalOptimizer"/> is that default, and not the user's.</summary>
    internal PrivateSgd? PrivateSgd { get; init; }

    /// <summary>Set by a caller that has already paid for some statistics of the rows. See <see cref="PrivateRun.OpenLedger"/>.</summary>
    internal PrivacyLedger? OpenedLedger { get; init; }

    /// <summary>The results of the rendezvous that the caller held before training, for checkpoints to keep.</summary>
    internal IReadOnlyList<byte[]> Agreements { get; init; } = [];

    /// <summary>Is given the last mean model, and the other agents that it covers. Every agent must have one, or none.</summary>
    internal Action<torch.nn.Module, Communicator?>? AtTheEnd { get; init; }

    /// <summary>By rank, if a simulation's agents stand for sites with names.</summary>
    internal IReadOnlyList<string>? SiteNames { get; init; }

    /// <summary>Settings of the caller's own that a checkpoint must share.</summary>
    internal Description? CallersSettings { get; init; }

    /// <summary>Whether an agent that keeps no checkpoints expects the others to resume from theirs.</summary>
    internal bool ResumesWithoutFolder { get; init; }

    /// <summary>Set by <see cref="OpenCheckpoints"/>.</summary>
    internal CheckpointFolder? OpenedFolder { get; init; }

    /// <summary>Whether one agent's checkpoint is of use only with the others' of the same round.</summary>
    internal bool SavesInLockstep => FaultTolerance is null;

    /// <summary>Whether simulated faults meet a rule that needs every message.</summary>
    internal bool WaitsOutFaults => Faults is not null && !Rule.Has(Features.FaultTolerance);

    /// <summary>Checks the settings. While the number of agents is unknown, what depends on it passes.</summary>
    internal void ValidateLoop(int agents = Topology.MaxAgents)
    {
        Require.AtLeast(BatchSize, 1);
        Require.Between(Rounds, 1, 2e9);
        Require.Positive(Epochs);
        Require.AtLeast(Tolerance, 0);
        Require.Defined(Schedule);
        Require.AtLeast(WarmUpRounds, 0);
        Require.Positive(MaxGradientNorm);
        Require.AtLeast(MeasureEvery, 1);
        Require.AtLeast(Checkpoints?.Every, 1, "CheckpointEvery");
        if (Scheduler is not null && WarmUpRounds > 0)
            throw new ArgumentException("A scheduler takes the place of the warm-up. Leave one of them out.");
        EarlyStopping?.Validate();
        PrivateRun.Validate(this, agents);
        Faults?.Validate(agents);
        this.Validate(agents);
        if (WaitsOutFaults && Faults!.Crashes.Count > 0)
            throw new ArgumentException(
                $"{Rule.Name} does not survive an agent's death. Leave out the crashes, or use {Rules.NamesWith(Features.FaultTolerance)}."
            );
    }

    /// <summary>
    /// If the run resumes, the start of this agent's or this simulation's newest file. The options that it returns are for one run,
    /// and spare that run checking the file again.
    /// </summary>
    internal (TrainingOptions Options, SavedHeader? Saved) OpenCheckpoints(int? rank)
    {
        var folder = Checkpoints is null ? null : OpenedFolder ?? new(Checkpoints.Directory, rank);
        return (this with { OpenedFolder = folder }, Checkpoints is { Resume: true } ? folder!.NewestHeader() : null);
    }

    /// <summary>The agents that may be told what this one has measured on its rows: these others, or under privacy none.</summary>
    internal Communicator? Confidants(Communicator? others) => Privacy is null ? others : null;

    internal double RoundsAnEpoch(double meanRows) => Math.Max(1, meanRows / BatchSize);

    internal int RoundsFor(double meanRows)
    {
        int OfEpochs(double epochs) => (int)Math.Min(2e9, Math.Ceiling(epochs * RoundsAnEpoch(meanRows)));
        if (Epochs is { } limit)
            return Math.Min(OfEpochs(limit), Rounds ?? int.MaxValue);
        if (Privacy is not null)
            return Rounds ?? PrivateRun.DefaultRounds;
        int leastByDefault = EarlyStopping is null ? 2000 : Math.Clamp(OfEpochs(300), 2000, 20_000);
        return Rounds ?? Math.Max(OfEpochs(10), leastByDefault);
    }
}

/// <summary>Checkpoints of a whole run. An agent also saves when it is cancelled or loses its peers.</summary>
/// <param name="Directory">Their folder, in which the newest three are kept.</param>
public sealed record CheckpointOptions(string Directory)
{
    /// <summary>
    /// Rounds between checkpoints, at least 1. If set, the last round is saved too. By default the clock decides: a run is saved each
    /// time it has lasted a tenth longer, but at least every five minutes, and not so often that saving slows it.
    /// </summary>
    public int? Every { get; init; }

    /// <summary>Whether to carry on from the newest checkpoint that is whole. Settings that are left open become the checkpoint's.
    /// The others must match, but the run may be longer.</summary>
    public bool Resume { get; init; }
}
