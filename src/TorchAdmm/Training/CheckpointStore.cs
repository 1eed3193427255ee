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
    private static readonly SealedFormat Format = new("TADMMRUN", 2, "checkpoint");

    private readonly string _suffix = $".{cohort.CheckpointName}.checkpoint";
    private int? _lastRound;

    private Description Description => field ??= Describe();

    /// <summary>What a process's files are called: those of one agent, or of a whole simulation.</summary>
    public static string NameOf(int? rank) => rank is null ? "all" : $"agent-{rank}";

    /// <summary>The settings of the newest checkpoint that is whole, if there is one.</summary>
    public static Description? NewestSettings(string directory, string name)
    {
        if (
            Rounds(directory, $".{name}.checkpoint")
                .Select(round => PathOf(directory, $".{name}.checkpoint", round))
                .FirstOrDefault(path => Format.Damage(path) is null)
            is not { } newest
        )
            return null;
        using var stream = File.OpenRead(newest);
        var archive = Format.Open(stream, newest);
        return Description.FromBytes(archive.Block([])).Add(Description.FromBytes(archive.Block([])));
    }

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

        int[] common = cohort.Together(cohort.Round, "a checkpoint", others => others is null ? [.. whole] : Common(others, whole))
            ?? [.. whole];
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

    private void WaitForEverybody() => cohort.Together(cohort.Round, "a checkpoint", others => others?.Reduce<int>([0], Math.Max) ?? []);

    private static int[] Common(Gathering others, List<int> rounds)
    {
        static int[] Read(byte[] bytes) => MemoryMarshal.Cast<byte, int>(bytes.AsSpan()).ToArray();
        static byte[] Write(IEnumerable<int> rounds) => [.. rounds.SelectMany(BitConverter.GetBytes)];
        return Read(others.Reduce(Write(rounds), (byte[] left, byte[] right) => Write(Read(left).Intersect(Read(right)))));
    }

    private Description Describe()
    {
        var first = cohort.Learners[0];
        var data = cohort.Learners.SelectMany(learner => learner.Task.Tensors);
        return new Description()
            .Add("the number of agents", cohort.Options.Topology!.Agents)
            .Add("the seed", cohort.Options.Seed)
            .Add(cohort.Describe())
            .Add("the loss", first.Task.LossName)
            .Add("the learning rate", Description.List(first.Optimizer.ParamGroups.Select(group => group.InitialLearningRate)))
            .Add("the momentum", cohort.Options.Momentum)
            .Add("the weight decay", cohort.Options.WeightDecay)
            .Add("the hash of the training rows", $"{ModelState.Hash(data):x16}");
    }

    private void Persist(StateArchive archive, string path)
    {
        Description.Persist(archive, path);
        foreach (var learner in cohort.Learners)
            learner.Persist(archive, path);
        ModelSource.PersistGenerator(archive);
        persistLoop(archive);
    }

    private string PathOf(int round) => PathOf(options.Directory, _suffix, round);

    private string[] Files(string suffix) => Files(options.Directory, suffix);

    private List<int> Rounds() => Rounds(options.Directory, _suffix);

    private static string PathOf(string directory, string suffix, int round) =>
        Path.Combine(directory, FormattableString.Invariant($"{Prefix}{round:D8}{suffix}"));

    private static string[] Files(string directory, string suffix) =>
        Directory.Exists(directory) ? Directory.GetFiles(directory, $"{Prefix}*{suffix}") : [];

    /// <summary>Newest first.</summary>
    private static List<int> Rounds(string directory, string suffix) =>
        [
            .. from path in Files(directory, suffix)
            let round = int.TryParse(Path.GetFileName(path)[Prefix.Length..^suffix.Length], CultureInfo.InvariantCulture, out int parsed)
                ? parsed
                : -1
            where round >= 0 && Path.GetFileName(PathOf(directory, suffix, round)) == Path.GetFileName(path)
            orderby round descending
            select round,
        ];
}
