using System.Globalization;
using System.IO.Enumeration;

namespace TorchAdmm;

/// <summary>One of a run's saved files.</summary>
/// <param name="Round">The rounds that had been run.</param>
/// <param name="IsSnapshot">Whether it holds only the weights and the history, which an agent can save quickly and without the others.</param>
/// <param name="Path">Where it is.</param>
internal sealed record SavedFile(int Round, bool IsSnapshot, string Path);

/// <summary>What a resumed run must know before it can make its agents.</summary>
/// <param name="Agreements">The results of the rendezvous that it started with, in order.</param>
/// <param name="Settings">Those of the loop and of the optimizer.</param>
/// <param name="Ledger">A copy of the run's <see cref="PrivacyLedger"/>, or nothing.</param>
internal sealed record SavedHeader(IReadOnlyList<byte[]> Agreements, Description Settings, byte[] Ledger);

/// <summary>One process's files in a folder of checkpoints.</summary>
/// <param name="directory">The folder, which other processes may share.</param>
/// <param name="rank">The agent, or null for a whole simulation.</param>
internal sealed class CheckpointFolder(string directory, int? rank)
{
    /// <summary>One agent may be a checkpoint ahead of the others, and one more is spare in case of damage.</summary>
    private const int Kept = 3;
    private const string Prefix = "round-";
    private const string SetAside = ".replaced";

    private readonly string _name = rank is null ? "all" : $"agent-{rank}";

    /// <summary>Checking a file reads all of it, and a run that resumes asks several times.</summary>
    private readonly Dictionary<SavedFile, string?> _damage = [];

    public static SealedFormat Format { get; } = new("TADMMRUN", 3, "checkpoint");

    public string Directory => directory;

    public string LedgerPath => Path.Combine(directory, $"privacy.{_name}.ledger");

    public static byte[] PersistLedger(StateArchive archive, PrivacyLedger? ledger) =>
        archive.Version < 3 ? [] : archive.Block(ledger?.ToBytes() ?? []);

    public static IReadOnlyList<byte[]> PersistAgreements(StateArchive archive, IReadOnlyList<byte[]> agreements) =>
        archive.Version < 2
            ? []
            :
            [
                .. Enumerable
                    .Range(0, archive.Exchange(agreements.Count))
                    .Select(i => archive.Block(agreements.ElementAtOrDefault(i) ?? [])),
            ];

    /// <summary>Newest first, and a checkpoint before a snapshot of the same round.</summary>
    public List<SavedFile> List() =>
        [
            .. from path in Matching("")
            let digits = Path.GetFileName(path)[Prefix.Length..].Split('.')[0]
            let round = int.TryParse(digits, NumberStyles.None, CultureInfo.InvariantCulture, out int parsed) ? parsed : -1
            from file in new[] { FileOf(round, isSnapshot: false), FileOf(round, isSnapshot: true) }
            where Path.GetFileName(file.Path) == Path.GetFileName(path)
            orderby round descending, file.IsSnapshot
            select file,
        ];

    /// <summary>What was wrong with a file when the run first looked, or null if it was whole.</summary>
    public string? Damage(SavedFile file)
    {
        if (!_damage.ContainsKey(file))
            _damage[file] = Format.Damage(file.Path);
        return _damage[file];
    }

    /// <summary>That of the newest file that is whole, if there is one.</summary>
    public SavedHeader? NewestHeader()
    {
        if (List().Find(file => Damage(file) is null) is not { } newest)
            return null;
        using var stream = File.OpenRead(newest.Path);
        var archive = Format.Open(stream, newest.Path);
        var agreements = PersistAgreements(archive, []);
        byte[] ledger = PersistLedger(archive, null);
        return new(agreements, Description.FromBytes(archive.Block([])).Add(Description.FromBytes(archive.Block([]))), ledger);
    }

    /// <summary>Files of another run would be taken for this one's. They are renamed, in case the user meant to resume.</summary>
    public void SetOthersAside()
    {
        if (List() is not [_, ..] others)
            return;
        Array.ForEach(Matching(SetAside), File.Delete);
        others.ForEach(file => File.Move(file.Path, file.Path + SetAside));
    }

    public void Write(int round, bool isSnapshot, Action<StateArchive, SavedFile> persist)
    {
        Array.ForEach(Matching(".tmp"), File.Delete);
        var file = FileOf(round, isSnapshot);
        Format.Write(file.Path, archive => persist(archive, file));
    }

    /// <summary>Deletes what a file of this round and kind has made needless. A checkpoint outdates snapshots too.</summary>
    public void Prune(int round, bool isSnapshot)
    {
        var earlier = List().Where(file => file.Round <= round).ToLookup(file => file.IsSnapshot);
        foreach (var file in isSnapshot ? earlier[true].Skip(Kept) : earlier[false].Skip(Kept).Concat(earlier[true]))
            File.Delete(file.Path);
    }

    private SavedFile FileOf(int round, bool isSnapshot) =>
        new(
            round,
            isSnapshot,
            Path.Combine(directory, FormattableString.Invariant($"{Prefix}{round:D8}.{_name}.{(isSnapshot ? "snapshot" : "checkpoint")}"))
        );

    // The system's own matching of wildcards differs between Windows, Wine and Linux.
    private string[] Matching(string suffix)
    {
        bool IsMatch(string path) => FileSystemName.MatchesSimpleExpression($"{Prefix}*.{_name}.*{suffix}", Path.GetFileName(path));
        return System.IO.Directory.Exists(directory) ? Array.FindAll(System.IO.Directory.GetFiles(directory), IsMatch) : [];
    }
}
