namespace TorchAdmm;

/// <summary>How long an agent waits for others, and how often it speaks meanwhile. All follows from the user's timeout and tolerance.</summary>
/// <param name="Timeout">How long an agent that is needed may stay silent.</param>
/// <param name="Tolerance">Null for synchronous training.</param>
internal sealed record Patience(TimeSpan Timeout, FaultTolerance? Tolerance = null)
{
    /// <summary>How long a cancelled agent still waits, in the hope that all stop at a common round.</summary>
    public static readonly TimeSpan Grace = TimeSpan.FromSeconds(2);

    /// <summary>A transport may take so long to let a restarted process in. Founding sooner would start a second run beside the first.</summary>
    public static readonly TimeSpan ShortestListening = TimeSpan.FromSeconds(3);

    /// <summary>After so long a wait for a step's message, the neighbour is told of it, in case it is waiting too.</summary>
    public static readonly TimeSpan BeforeTelling = TimeSpan.FromSeconds(0.5);

    private static readonly TimeSpan LongestSlice = TimeSpan.FromMilliseconds(100);

    /// <summary>How long to wait for an agent that is alive but slow to answer, as one is that sends a whole model.</summary>
    public TimeSpan ForTheLiving => 5 * Timeout;

    /// <summary>How often an agent that waits says so, to keep its own neighbours from blaming it.</summary>
    public TimeSpan ReassuringInterval => SeveralWithin(Timeout);

    /// <summary>The longest that a tolerant step waits for its messages.</summary>
    public TimeSpan Deadline => Tolerance?.Deadline ?? Timeout;

    /// <summary>After so long without a sign of life, an agent counts as missing.</summary>
    public TimeSpan Silence => Tolerance?.Silence ?? Timeout;

    public TimeSpan PulseInterval => SeveralWithin(Silence);

    /// <summary>How long a newly watched agent has to answer. The first pulse may only make contact, and the second must go both ways.</summary>
    public TimeSpan ForFirstAnswer => 3 * PulseInterval;

    /// <summary>How long those who start a run wait for an agent whose process is known to be on its way.</summary>
    public TimeSpan ForTheComing => Timeout / 2;

    /// <summary>How soon a wait notices what no frame announces: a silence, or that the user has cancelled.</summary>
    public TimeSpan Slice => PulseInterval < LongestSlice ? PulseInterval : LongestSlice;

    /// <summary>How long a tolerant agent waits for enough others to start a run.</summary>
    /// <param name="resumes">If so, they start with whoever has come by the timeout, and need time for that.</param>
    public TimeSpan ForFounding(bool resumes) => Timeout + ShortestListening * (resumes ? 3 : 1);

    private static TimeSpan SeveralWithin(TimeSpan limit) => TimeSpan.FromMilliseconds(Math.Clamp(limit.TotalMilliseconds / 5, 1, 1000));
}
