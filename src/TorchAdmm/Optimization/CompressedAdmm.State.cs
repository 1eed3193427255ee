using TorchSharp.Modules;

namespace TorchAdmm;

public sealed partial class CompressedAdmm
{
    private static readonly SealedFormat CheckpointFormat = new("TADMMAGT", 1, "agent checkpoint");
    private static readonly SealedFormat StateFormat = new("TADMMOPT", 1, "optimizer state");

    /// <summary>
    /// Saves this agent's model and all the optimizer's state, messages in flight included, for which it waits until the neighbours
    /// have taken the same step. The file that it replaces is kept beside it, with <c>.previous</c> added to the name.
    /// </summary>
    /// <param name="path">A file of this agent's own.</param>
    public void SaveCheckpoint(string path)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        if (File.Exists(path) && CheckpointFormat.Damage(path) is null)
        {
            using var current = File.OpenRead(path);
            AtomicFile.Write(path + ".previous", current.CopyTo);
        }

        CheckpointFormat.Write(path, archive => Persist(archive, path, withModel: true));
    }

    /// <summary>Restores the model and the optimizer. Every agent must call it, each with its own file of the same round.</summary>
    /// <exception cref="InvalidDataException">
    /// The file is damaged, or is of another agent, model or settings. Nothing has changed.
    /// </exception>
    /// <exception cref="PeerException">The agents restored different rounds.</exception>
    public void LoadCheckpoint(string path)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        CheckpointFormat.Read(path, archive => Persist(archive, path, withModel: true));
        RequireCommonRound();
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

    internal void Persist(StateArchive archive, string source, bool withModel)
    {
        new Description().Add("the agent", Agent.Session.Rank).Add(_description).Persist(archive, source);
        Agent.Persist(archive);
        _table.Persist(archive);
        _stepper.Persist(archive);
        if (withModel)
            new ModelState(_model).Persist(archive);
        RememberBuffers();
    }

    internal void RequireCommonRound()
    {
        if (Agent.Session.IsTolerant)
            return;
        int[] extremes = Agent.Session.Collectives.Convene(Round).Reduce<int>([Round, -Round], Math.Max);
        if (extremes[0] != -extremes[1])
            throw new PeerException($"The agents restored rounds from {-extremes[1]} to {extremes[0]}. Restore the same round on all.");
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
            ObjectDisposedException.ThrowIf(owner._disposed, owner);
            if (MemoryEstimate.OfAgent(owner.Options, owner._table, owner.Agent.Session.Neighbours.Length) > Array.MaxLength)
                throw new NotSupportedException("A state dictionary holds at most 2 GB. Use SaveCheckpoint.");
            using var stream = new MemoryStream();
            StateFormat.Write(stream, archive => owner.Persist(archive, Source, withModel: false));
            return stream.ToArray();
        }

        private void Load(MemoryStream stream)
        {
            stream.Position = 0;
            StateFormat.Read(stream, Source, archive => owner.Persist(archive, Source, withModel: false));
            owner.RequireCommonRound();
        }
    }
}
