using System.Runtime.InteropServices;

namespace TorchAdmm;

// Finding the best that a run can carry on from.
internal sealed partial class CheckpointStore
{
    /// <summary>Returns false if the agents had no checkpoint in common, and took the furthest weights instead.</summary>
    public bool Restore()
    {
        var files = (_folder?.List() ?? []).ToLookup(file => _folder!.Damage(file));
        var whole = files[null].ToList();
        List<string> damage = [.. files.Select(group => group.Key).OfType<string>()];
        int[] own = [.. whole.Where(file => !file.IsSnapshot).Select(file => file.Round)],
            common = host.NeedsOthersToSave ? host.Together(host.Round, "a checkpoint", others => Common(others!, own)) : own;

        if (common.Length > 0)
            Read(whole.Find(file => file.Round == common.Max())!);
        else if (
            !host.Saving.HasHelp
            && !(host.NeedsOthersToSave && host.Together(host.Round, "a checkpoint", others => TryTakeWeights(others!, whole)))
        )
            throw NothingToResume(damage);
        damage.ForEach(problem => host.Options.Log.CheckpointPassedOver(problem));
        host.Replicas.ForEach(replica => replica.Optimizer.AfterRestoring());
        if (common.Length > 0)
            host.Options.Log.Resumed(host.Round);

        // Nobody may send the next round's messages to an agent that has yet to restore its links.
        if (host.NeedsOthersToSave)
            host.Together(host.Round, "a checkpoint", others => others!.Reduce<int>([0], Math.Max));
        return common.Length > 0;
    }

    private static int[] Common(Communicator others, int[] rounds)
    {
        static int[] Read(byte[] bytes) => MemoryMarshal.Cast<byte, int>(bytes.AsSpan()).ToArray();
        static byte[] Write(IEnumerable<int> rounds) => [.. rounds.SelectMany(BitConverter.GetBytes)];
        return Read(others.Reduce(Write(rounds), (byte[] left, byte[] right) => Write(Read(left).Intersect(Read(right)))));
    }

    private void Read(SavedFile file)
    {
        using var stream = File.OpenRead(file.Path);
        Persist(CheckpointFolder.Format.Open(stream, file.Path), file);
        (file.IsSnapshot ? ref _snapshotRound : ref _savedRound) = file.Round;
    }

    // Each reads its own newest file too, for its personal tensors and its history.
    private bool TryTakeWeights(Communicator others, List<SavedFile> whole)
    {
        long own = whole is [var newest, ..] ? ((long)newest.Round << 16) | (ushort)~host.Rank!.Value : -1,
            best = others.Reduce<long>([own], Math.Max)[0];
        if (best < 0)
            return false;
        if (whole.Count > 0)
            Read(whole[0]);
        var (round, source) = ((int)(best >> 16), (ushort)~best);
        host.Replicas[0].Optimizer.StartOver(others, isSource: own == best, round);
        host.Options.Log.ResumedFromWeights(source, round);
        (_savedRound, _snapshotRound) = (null, whole.FirstOrDefault()?.Round);
        return true;
    }

    private InvalidDataException NothingToResume(List<string> damage) =>
        new(
            damage.Count > 0
                ? $"{damage[0]} No earlier checkpoint is whole. Restore a copy, or start afresh."
                : $"{_folder?.Directory ?? "This agent"} has no checkpoint to resume from{(host.Rank is null ? "" : ", and neither has any other agent")}. Check the folder, or start afresh."
        );
}
