using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Finds the best that a run can carry on from, and restores it.</summary>
internal sealed class Resumption(ReplicaHost host, CheckpointStore store)
{
    private const string Call = "a checkpoint";

    /// <summary>Returns false if the agents had no checkpoint in common, and took the furthest weights instead.</summary>
    public bool Restore()
    {
        var byDamage = (host.Folder?.List() ?? []).ToLookup(file => host.Folder!.Damage(file));
        var whole = byDamage[null].ToList();
        List<string> damage = [.. byDamage.Select(group => group.Key).OfType<string>()];

        int? round = LatestCommonRound(whole);
        if (round is not null)
            store.Read(whole.Find(file => file.Round == round)!);
        else if (!host.Saving.HasHelp && !TryTakeFurthestWeights(whole))
            throw NothingToResume(damage);

        damage.ForEach(problem => host.Options.Log.CheckpointPassedOver(problem));
        host.Replicas.ForEach(replica => replica.Optimizer.Stepper.CatchUp());
        if (round is not null)
            host.Options.Log.Resumed(host.Round);

        // Nobody may send the next round's messages to an agent that has yet to restore its links.
        if (host.NeedsOthersToSave)
            host.Replicas[0].Optimizer.Agent.Session.Collectives.Run(host.Round, Call, others => others.AwaitEveryone());
        return round is not null;
    }

    private static int[] Common(Communicator others, int[] rounds)
    {
        static int[] Read(byte[] bytes) => MemoryMarshal.Cast<byte, int>(bytes.AsSpan()).ToArray();
        static byte[] Write(IEnumerable<int> rounds) => [.. rounds.SelectMany(BitConverter.GetBytes)];
        return Read(others.Reduce(Write(rounds), (byte[] left, byte[] right) => Write(Read(left).Intersect(Read(right)))));
    }

    private int? LatestCommonRound(List<SavedFile> whole)
    {
        int[] own = [.. whole.Where(file => !file.IsSnapshot).Select(file => file.Round)];
        int[] common = host.NeedsOthersToSave ? host.Together(host.Round, Call, others => Common(others!, own)) : own;
        return common.Length > 0 ? common.Max() : null;
    }

    private bool TryTakeFurthestWeights(List<SavedFile> whole) =>
        host.NeedsOthersToSave && host.Together(host.Round, Call, others => TryTakeFurthestWeights(others!, whole.FirstOrDefault()));

    private bool TryTakeFurthestWeights(Communicator others, SavedFile? newest)
    {
        if (Furthest.Find(others, newest?.Round) is not { } furthest)
            return false;

        // Each reads its own newest file too, for its personal tensors and its history.
        if (newest is not null)
            store.Read(newest);
        host.Replicas[0].Optimizer.Archive.StartOver(others, furthest);
        store.CountAsSnapshot(newest);
        return true;
    }

    private InvalidDataException NothingToResume(List<string> damage)
    {
        if (damage.Count > 0)
            return new($"{damage[0]} No earlier checkpoint is whole. Restore a copy, or start afresh.");
        string others = host.Rank is null ? "" : ", and neither has any other agent";
        return new(
            $"{host.Folder?.Directory ?? "This agent"} has no checkpoint to resume from{others}. Check the folder, or start afresh."
        );
    }
}
