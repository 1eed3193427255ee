namespace TorchAdmm.Cli;

/// <summary>Estimates a run's remaining time from its pace in the last minute or so.</summary>
internal sealed class TimeLeft
{
    private static readonly TimeSpan Memory = TimeSpan.FromMinutes(1);
    private static readonly TimeSpan MarkInterval = TimeSpan.FromSeconds(1);

    private readonly List<(TimeSpan At, int Round)> _marks = [];
    private (TimeSpan At, int Round) _latest;

    public void Note(TimeSpan now, int round)
    {
        // A run that has begun again says nothing of its earlier pace.
        if (round < _latest.Round)
            _marks.Clear();
        _latest = (now, round);
        if (_marks.Count == 0 || now - _marks[^1].At >= MarkInterval)
            _marks.Add(_latest);

        // One older mark is kept, since a single round may take longer than the memory.
        while (_marks.Count > 2 && now - _marks[1].At > Memory)
            _marks.RemoveAt(0);
    }

    /// <summary>As in "3 min left", or null while no pace is known.</summary>
    /// <param name="now">On the clock of <see cref="Note"/>. A stall makes the estimate grow.</param>
    /// <param name="rounds">The run's length.</param>
    public string? InWords(TimeSpan now, int rounds)
    {
        if (_marks is not [var oldest, ..] || _latest.Round == oldest.Round || _latest.Round >= rounds)
            return null;
        double secondsARound = (now - oldest.At).TotalSeconds / (_latest.Round - oldest.Round);
        double seconds = secondsARound * (rounds - _latest.Round);
        return seconds switch
        {
            < 120 => FormattableString.Invariant($"{Math.Ceiling(seconds):0} s left"),
            < 7200 => FormattableString.Invariant($"{seconds / 60:0} min left"),
            _ => FormattableString.Invariant($"{seconds / 3600:0.#} h left"),
        };
    }
}
