using System.Globalization;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>A folder of a run's checkpoints, with one file for each saved round and process.</summary>
internal sealed class CheckpointStore(Cohort cohort, CheckpointOptions options, Action<StateArchive> persistLoop)
{
    /// <summary>One agent may be a checkpoint ahead of the others, and one more is spare in case of damage.</summary>
    private const int Kept = 3;
    private const string Prefix = "round-",
        SetAside = ".replaced";
    private static readonly SealedFormat Format = new("TADMMRUN", 1, "checkpoint");

    private readonly string _suffix = $".{cohort.CheckpointName}.checkpoint";
    private int? _lastRound;

    private Description Description => field ??= Describe();

    public void Save()
    {
        if (_lastRound == cohort.Round)
            return;

        // Files of another run would be taken for this one's. They are renamed, in case the user meant to resume.
        if (_lastRound is null && !options.Resume && Rounds() is { Count: > 0 } others)
        {
            Array.ForEach(Files(_suffix + SetAside), File.Delete);
            others.ForEach(round => File.Move(PathOf(round), PathOf(round) + SetAside));
        }

        Array.ForEach(Files(_suffix + ".*.tmp"), File.Delete);
        string path = PathOf(cohort.Round);
        Format.Write(path, archive => Persist(archive, path));
        _lastRound = cohort.Round;

        // Nobody deletes a checkpoint until everybody has a newer one.
        if (cohort.Options.FaultTolerance is null)
            WaitForEverybody();
        foreach (int round in Rounds().Where(round => round <= cohort.Round).Skip(Kept))
            File.Delete(PathOf(round));
    }

    public void Restore()
    {
        List<int> whole = [];
        List<string> damage = [];
        foreach (int round in Rounds())
        {
            if (Format.Damage(PathOf(round)) is { } problem)
                damage.Add(problem);
            else
                whole.Add(round);
        }

        int[] common = cohort.Together(cohort.Round, others => others is null ? [.. whole] : Common(others, whole)) ?? [.. whole];
        if (common.Length == 0)
        {
            throw new InvalidDataException(
                damage.Count > 0 && whole.Count == 0
                    ? $"{damage[0]} No earlier checkpoint is whole. Restore a copy, or start afresh."
                    : $"{options.Directory} has no checkpoint to resume from that every agent has. Check the folder, or start afresh."
            );
        }

        damage.ForEach(problem => cohort.Options.Logger?.CheckpointPassedOver(problem));
        string path = PathOf(common.Max());
        Format.Read(path, archive => Persist(archive, path));
        _lastRound = cohort.Round;

        // Nobody may send the next round's messages to an agent that has yet to restore its links.
        WaitForEverybody();
    }

    private void WaitForEverybody() => cohort.Together(cohort.Round, others => others?.Reduce<int>([0], Math.Max) ?? []);

    private static int[] Common(Gathering others, List<int> rounds)
    {
        static int[] Read(byte[] bytes) => MemoryMarshal.Cast<byte, int>(bytes.AsSpan()).ToArray();
        static byte[] Write(IEnumerable<int> rounds) => [.. rounds.SelectMany(BitConverter.GetBytes)];
        return Read(others.Reduce(Write(rounds), (byte[] left, byte[] right) => Write(Read(left).Intersect(Read(right)))));
    }

    private Description Describe()
    {
        var first = cohort.Learners[0];
        var data = cohort
            .Learners.SelectMany(learner => new[] { learner.Shard.Features, learner.Shard.Labels, learner.Shard.Weights })
            .OfType<Tensor>();
        return new Description()
            .Add("the number of agents", cohort.Options.Topology!.Agents)
            .Add("the seed", cohort.Options.Seed)
            .Add(cohort.Describe())
            .Add("the loss", first.Objective.Name)
            .Add("the learning rate", Description.List(first.Optimizer.ParamGroups.Select(group => group.InitialLearningRate)))
            .Add("the momentum", cohort.Options.Momentum)
            .Add("the weight decay", cohort.Options.WeightDecay)
            .Add("the hash of the training rows", $"{ModelState.Hash(data):x16}");
    }

    private void Persist(StateArchive archive, string path)
    {
        Description.Persist(archive, path);
        foreach (var learner in cohort.Learners)
        {
            learner.Optimizer.Persist(archive, path, withModel: true);
            var mailbox = learner.Optimizer.Agent.Session.Mailbox;
            mailbox.BytesSent = archive.Exchange(mailbox.BytesSent);
        }

        ModelSource.PersistGenerator(archive);
        persistLoop(archive);
    }

    private string PathOf(int round) => Path.Combine(options.Directory, FormattableString.Invariant($"{Prefix}{round:D8}{_suffix}"));

    private string[] Files(string suffix) =>
        Directory.Exists(options.Directory) ? Directory.GetFiles(options.Directory, $"{Prefix}*{suffix}") : [];

    /// <summary>Newest first.</summary>
    private List<int> Rounds() =>
        [
            .. from path in Files(_suffix)
            let round = int.TryParse(Path.GetFileName(path)[Prefix.Length..^_suffix.Length], CultureInfo.InvariantCulture, out int parsed)
                ? parsed
                : -1
            where round >= 0 && Path.GetFileName(PathOf(round)) == Path.GetFileName(path)
            orderby round descending
            select round,
        ];
}
