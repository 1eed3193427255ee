using System.Diagnostics;
using System.Text;

namespace TorchAdmm;

/// <summary>Decides when a run is saved, and sees that one which ends early leaves something to resume from.</summary>
internal sealed class CheckpointStore(ReplicaHost host, Action<StateArchive> persistLoop)
{
    /// <summary>The key in an exception's data of the folder from which the run that it ended can be resumed.</summary>
    public const string ResumableFrom = nameof(ResumableFrom);

    private readonly CheckpointOptions? _options = host.Options.Checkpoints;
    private readonly CheckpointFolder? _folder = host.Folder;
    private readonly Stopwatch _clock = Stopwatch.StartNew();
    private TimeSpan _lastSave;
    private TimeSpan _cost;
    private int? _savedRound;
    private int? _snapshotRound;
    private bool _isStopping;

    private Description Description => field ??= LoopSettings.ForCheckpoint(host.Options, host.Replicas);

    private bool HasSaved => (_savedRound ?? _snapshotRound) is not null;

    /// <summary>Saving takes about a thirtieth of the time at most, and otherwise a tenth of the training at most is at stake.</summary>
    private bool IsDueByClock
    {
        get
        {
            double leastSeconds = host.Rank is null ? 60 : 5;
            double secondsAtStake = Math.Clamp(_clock.Elapsed.TotalSeconds / 10, leastSeconds, 300);
            return (_clock.Elapsed - _lastSave).TotalSeconds > Math.Max(30 * _cost.TotalSeconds, secondsAtStake);
        }
    }

    public void AfterRound(bool isLast)
    {
        if (_folder is null)
            return;

        // Private rounds cannot be paid for twice, so resuming a finished run must find them all.
        bool isDue =
            isLast && host.Ledger is not null ? true
            : _options!.Every is { } every ? host.Round % every == 0 || isLast
            : host.Saving.IsWhole ? host.AgreeToSave(IsDueByClock) && !isLast
            : IsDueByClock;
        if (isDue && Save() is { } failure)
            Complain(failure);
    }

    /// <summary>Synchronous agents stop some rounds later, and a launcher may kill them first.</summary>
    public void BeginToStop()
    {
        if (!_isStopping && host.NeedsOthersToSave)
            _ = TryWrite(isSnapshot: true);
        _isStopping = true;
    }

    /// <summary>Saves a run that stops between two rounds, as all synchronous agents do together.</summary>
    public void SaveAtStop()
    {
        if (Save() is not { } failure)
            return;
        if (_savedRound != host.Round && _snapshotRound != host.Round)
            throw new IOException($"Training stopped after round {host.Round}. {failure}");
        host.Options.Log.CheckpointFailed(failure);
    }

    /// <summary>Saves what an agent can without the others, and marks the exception if the run can be resumed.</summary>
    public void SaveAlone(Exception cause)
    {
        if (host.Rank is not null && _savedRound != host.Round && TryWrite(isSnapshot: host.NeedsOthersToSave) is { } failure)
            host.Options.Log.CheckpointFailed(failure);
        if (HasSaved)
            cause.Data[ResumableFrom] = _folder!.Directory;
    }

    /// <summary>Returns why this agent or another could not save, or null.</summary>
    public string? Save()
    {
        if (_folder is null)
            return null;
        bool isSnapshot = !host.Saving.IsWhole;
        var start = _clock.Elapsed;
        string? failure = TryWrite(isSnapshot);

        // Nobody deletes a checkpoint until everybody has a newer one.
        if (host.NeedsOthersToSave && !isSnapshot)
        {
            // The system's own words name this site's files.
            string? told = failure is null || host.Ledger is null ? failure : $"Agent {host.Rank} could not save round {host.Round}.";
            byte[] first = host.Together(host.Round, "a checkpoint", others => others!.Broadcast(Encoding.UTF8.GetBytes(told ?? "")));
            failure ??= first.Length > 0 ? ForeignText.Read(first, maxBytes: 1024) : null;
        }

        if (failure is null)
            _folder.Prune(host.Round, isSnapshot);
        _lastSave = _clock.Elapsed;
        _cost = _clock.Elapsed - start;
        return failure;
    }

    public void Read(SavedFile file)
    {
        using var stream = File.OpenRead(file.Path);
        Persist(CheckpointFolder.Format.Open(stream, file.Path), file);
        NoteSaved(file.Round, file.IsSnapshot);
    }

    /// <summary>Learns that the run has started over from someone's weights, so that a file which it has read is no longer exact.</summary>
    public void CountAsSnapshot(SavedFile? file)
    {
        _savedRound = null;
        _snapshotRound = file?.Round;
    }

    private string? TryWrite(bool isSnapshot)
    {
        if (_folder is null || (isSnapshot ? _snapshotRound : _savedRound) == host.Round)
            return null;
        try
        {
            if (!HasSaved && !_options!.Resume)
                _folder.SetOthersAside();
            _folder.Write(host.Round, isSnapshot, Persist);
            NoteSaved(host.Round, isSnapshot);
            return null;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return $"{(host.Rank is { } rank ? $"Agent {rank}" : "The run")} could not save round {host.Round}: {e.Message.TrimEnd('.')}.";
        }
    }

    // The model is worth more than a checkpoint, so training goes on, unless nobody would hear of the failure.
    private void Complain(string failure)
    {
        if (host.Options.Logger is not { } logger)
            throw new IOException(failure);
        logger.CheckpointFailed(failure);
    }

    private void NoteSaved(int round, bool isSnapshot)
    {
        if (isSnapshot)
            _snapshotRound = round;
        else
            _savedRound = round;
    }

    private void Persist(StateArchive archive, SavedFile file)
    {
        CheckpointFolder.PersistAgreements(archive, host.Agreements);

        // A run that resumes has taken in the newest copy before it began.
        CheckpointFolder.PersistLedger(archive, host.Ledger);
        Description.Persist(archive, file.Path);
        foreach (var replica in host.Replicas)
        {
            if (file.IsSnapshot)
                replica.Optimizer.Archive.PersistWeights(archive, file.Path);
            else
                replica.Persist(archive, file.Path);
        }

        host.Persist(archive);
        ModelSource.PersistGenerator(archive);
        persistLoop(archive);
    }
}
