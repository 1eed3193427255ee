using TorchSharp.Modules;

namespace TorchAdmm;

public sealed partial class CompressedAdmm
{
    private const string PreviousSuffix = ".previous";

    private static readonly SealedFormat CheckpointFormat = new("TADMMAGT", 3, "agent checkpoint");
    private static readonly SealedFormat StateFormat = new("TADMMOPT", 3, "optimizer state");

    /// <summary>
    /// The schedulers whose state is saved and restored with this optimizer's. Add yours before saving or loading, and a resumed run
    /// follows the same rates to the bit.
    /// </summary>
    public IList<torch.optim.lr_scheduler.LRScheduler> Schedulers { get; } = [];

    /// <summary>
    /// Saves this agent's model and all the optimizer's state, messages in flight included, for which it waits until the neighbours
    /// have taken the same step. The file that it replaces is kept beside it, with <c>.previous</c> added to the name.
    /// </summary>
    /// <param name="path">A file of this agent's own.</param>
    public void SaveCheckpoint(string path)
    {
        RequireOwnModel();
        RequireSavable();
        Agent.Links.AwaitInFlight(nameof(SaveCheckpoint), Round);
        if (File.Exists(path) && CheckpointFormat.Damage(path) is null)
        {
            using var current = File.OpenRead(path);
            AtomicFile.Write(path + PreviousSuffix, current.CopyTo);
        }

        CheckpointFormat.Write(path, archive => Persist(archive, path, withModel: true));
    }

    /// <summary>
    /// Restores the model and the optimizer. Every agent must call it, each with its own file. Settings that the options leave open
    /// become those of the checkpoint. If synchronous agents' files are of different rounds, those ahead take their previous file where
    /// that makes the rounds equal. Otherwise all go on from the furthest weights and round, with a warning.
    /// </summary>
    /// <exception cref="InvalidDataException">
    /// The file is damaged, or is of another agent, model or settings. Nothing has changed.
    /// </exception>
    /// <exception cref="PeerException">The agents restored different settings, or one is in another call.</exception>
    public void LoadCheckpoint(string path)
    {
        RequireOwnModel();
        CheckpointFormat.Read(path, archive => Load(archive, path, nameof(LoadCheckpoint), withModel: true));
    }

    /// <summary>
    /// All the optimizer's state as one entry, so that <c>save_state_dict</c> and <c>load_state_dict</c> carry it whole.
    /// They follow the rules of <see cref="SaveCheckpoint"/> and <see cref="LoadCheckpoint"/>, but leave the model to you.
    /// </summary>
    public override StateDictionary state_dict()
    {
        var dictionary = base.state_dict();
        dictionary.State.Add(new WholeState(this));
        return dictionary;
    }

    /// <inheritdoc cref="HeldOptimizer.RequireSavable"/>
    internal void RequireSavable() => _held?.RequireSavable();

    /// <summary>Saves the state, or restores that of the same settings. No message may be in flight towards this agent.</summary>
    internal void Persist(StateArchive archive, string source, bool withModel)
    {
        DescribeSaved(Options).Persist(archive, source);
        PersistBody(archive, withModel);
    }

    /// <summary>Saves or restores the model alone, which needs no neighbour.</summary>
    internal void PersistWeights(StateArchive archive, string source)
    {
        DescribeSaved(Options).Persist(archive, source);
        _table.State.Persist(archive);
    }

    /// <inheritdoc cref="Agent.StartOver"/>
    internal void StartOver(Communicator communicator, bool isSource, int round)
    {
        Rebuild(Agent.Options);
        Agent.StartOver(communicator, isSource, round);
        RememberBuffers();
    }

    /// <summary>A tolerant agent that has restored a checkpoint from before the round at which it joined goes on from that round.</summary>
    internal void AfterRestoring() => CatchUp();

    private void Rebuild(AdmmOptions resolved)
    {
        Agent.Rebuild(resolved);
        _stepper.Dispose();
        _stepper = CreateStepper();
    }

    /// <summary>Leaves the graph that was chosen for this run, and meets the other agents again on that of a checkpoint.</summary>
    private void MoveToGraphOf(AdmmOptions resolved)
    {
        Agent.Dispose();
        _stepper.Dispose();
        Options = resolved;
        Join();
    }

    private Description DescribeSaved(AdmmOptions resolved) =>
        new Description()
            .Add("the agent", Agent.Session.Rank)
            .Add(Describe(resolved))
            .Add(_table.State.DescribePersonalShapes())
            .Add(SchedulerState.Describe(Schedulers));

    private void PersistBody(StateArchive archive, bool withModel)
    {
        Agent.Persist(archive);
        _table.Persist(archive);
        _held?.Persist(archive, withModel);
        _stepper.Persist(archive);
        SchedulerState.Persist(Schedulers, archive);
        if (archive.Version >= 3)
        {
            _schedule.Persist(archive);
            archive.Value(ref _idleness);
        }

        _loop?.IsUnfinished = false;
        if (withModel)
            _table.State.Persist(archive);
        RememberBuffers();
    }

    private void Load(StateArchive archive, string source, string call, bool withModel)
    {
        RequireSavable();
        var resolved = ReadSettings(archive, source);
        if (Agent.Session.IsTolerant)
        {
            Restore(archive, resolved, call, withModel);
            return;
        }

        // It takes no steps for others, or an agent that has no file to load would be taken for one that is still training.
        int round = archive.Peek<int>();
        var communicator = Agent.Session.Collectives.Meet(Round, call, stepsForOthers: false);
        var rounds = new SavedRounds(communicator, round, resolved.Describe(_held?.Optimizer));
        string earlier = source + PreviousSuffix;
        bool isAhead = round != rounds.Earliest;
        bool hasEarliest = !isAhead || (withModel && RoundOf(earlier) == rounds.Earliest);
        bool resumesExactly = rounds.Earliest == rounds.Latest || rounds.AllHaveTheEarliest(hasEarliest);
        if (resumesExactly && isAhead)
        {
            Options.Log.CheckpointPassedOver($"{source} is of round {round}, but not all agents saved after round {rounds.Earliest}.");
            CheckpointFormat.Read(earlier, older => Restore(older, ReadSettings(older, earlier), call, withModel));
        }
        else
        {
            Restore(archive, resolved, call, withModel);
        }

        // Nobody may send the next round's messages to an agent that has yet to restore its links.
        communicator = Agent.Session.Collectives.Convene(Round, call);
        communicator.Reduce<int>([0], Math.Max);
        if (resumesExactly)
            return;
        StartOver(communicator, isSource: communicator.Rank == rounds.Furthest, rounds.Latest);
        Options.Log.ResumedFromWeights(rounds.Furthest, rounds.Latest);
    }

    /// <summary>Null unless the file is a whole checkpoint.</summary>
    private static int? RoundOf(string path)
    {
        if (!File.Exists(path) || CheckpointFormat.Damage(path) is not null)
            return null;
        using var stream = File.OpenRead(path);
        var archive = CheckpointFormat.Open(stream, path);
        archive.Block([]);
        return archive.Peek<int>();
    }

    /// <summary>Returns the options with which the state was saved, or refuses it.</summary>
    private AdmmOptions ReadSettings(StateArchive archive, string source)
    {
        var saved = Description.FromBytes(archive.Block([]));
        var resolved = Resolve(_given.WithOpenSettingsFrom(saved), Options.Topology!.Agents);
        DescribeSaved(resolved).RequireSaved(saved, source);
        return resolved;
    }

    private void Restore(StateArchive archive, AdmmOptions resolved, string call, bool withModel)
    {
        Agent.Links.AwaitInFlight(call, Round);
        if (resolved.Topology!.Fingerprint != Options.Topology!.Fingerprint)
            MoveToGraphOf(resolved);
        else if (Describe(resolved).Difference(Describe(Options), "", "") is not null)
            Rebuild(resolved);

        _table.RequireSameParameters();
        _table.BeforeRound();
        _table.BindWeights();
        PersistBody(archive, withModel);
        _lastSeeded = default;
        Options = resolved.HasOptimizer
            ? resolved
            : resolved with
            {
                LearningRate = _given.LearningRate ?? _table.Groups[^1].InitialLearningRate,
            };
        if (Schedulers.Count == 0)
            _schedule.AfterResuming();
        AfterRestoring();
    }

    private sealed class WholeState(CompressedAdmm owner) : OptimizerState(null)
    {
        private const string Source = "The optimizer state";

        public override void SaveStateDict(BinaryWriter writer)
        {
            byte[] bytes = Save();
            writer.Write(bytes.Length);
            writer.Write(bytes);
        }

        public override void LoadStateDict(BinaryReader reader)
        {
            // Grown as the bytes arrive, so that a damaged length cannot cause a large allocation.
            using var bytes = new MemoryStream();
            for (
                int left = reader.ReadInt32();
                left > 0 && reader.ReadBytes(Math.Min(left, 1 << 20)) is { Length: > 0 } piece;
                left -= piece.Length
            )
                bytes.Write(piece);
            Load(bytes);
        }

        public override void LoadStateDict(OptimizerState source) =>
            Load(
                new((source as WholeState ?? throw new ArgumentException("This state is not a CompressedAdmm's.", nameof(source))).Save())
            );

        public override void Initialize(OptimizerOptions options) =>
            throw new NotSupportedException("One agent cannot reset state that its neighbours share. Make a new optimizer on every agent.");

        private byte[] Save()
        {
            owner.RequireOwnModel();
            if (MemoryEstimate.OfAgent(owner.Options, owner._table, owner.Agent.Session.Neighbours.Length) > Array.MaxLength)
                throw new NotSupportedException("A state dictionary holds at most 2 GB. Use SaveCheckpoint.");
            owner.Agent.Links.AwaitInFlight("save_state_dict", owner.Round);
            using var stream = new MemoryStream();
            StateFormat.Write(stream, archive => owner.Persist(archive, Source, withModel: false));
            return stream.ToArray();
        }

        private void Load(MemoryStream stream)
        {
            stream.Position = 0;
            owner.RequireOwnModel();
            StateFormat.Read(stream, Source, archive => owner.Load(archive, Source, "load_state_dict", withModel: false));
        }
    }
}
