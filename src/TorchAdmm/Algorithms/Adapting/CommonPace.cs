namespace TorchAdmm;

/// <summary>
/// Follows how fast the agents are training: their learning rate as a share of its highest so far. An agent that takes no steps has
/// no rate of its own to go by, so it learns that of its neighbours.
/// </summary>
internal sealed class CommonPace
{
    /// <summary>What an idle agent passes on of its neighbours' pace. It is less than all, so that the pace fades once nobody trains.</summary>
    private const double PassedOn = 0.9;

    /// <summary>Below this nobody counts as training. Rounding to a byte would keep a lower pace from fading.</summary>
    private const double LeastPace = 0.02;

    private double _heard;
    private int _heardCount;

    /// <summary>From 0 to 1.</summary>
    public double Value { get; private set; }

    /// <summary>Whether this agent has taken no step for the exchange that is due, while others train.</summary>
    public bool OnlyFollows { get; private set; }

    /// <summary>As it travels.</summary>
    public byte Coded => (byte)Math.Round(byte.MaxValue * Value);

    public void Hear(byte pace)
    {
        _heard += (double)pace / byte.MaxValue;
        _heardCount++;
    }

    /// <summary>Moves on to the exchange that is due.</summary>
    public void Update(LocalWork[] work)
    {
        double own = 0;
        foreach (var segment in work)
            own = Math.Max(own, segment.Steps > 0 ? segment.ShareOfPeakRate : 0);
        double ofNeighbours = _heardCount > 0 ? _heard / _heardCount : Value;
        Value = own > 0 ? own : PassedOn * ofNeighbours;
        OnlyFollows = own == 0 && Value > LeastPace;
        _heard = 0;
        _heardCount = 0;
    }

    public void Persist(StateArchive archive)
    {
        Value = archive.Exchange(Value);
        archive.Value(ref _heard);
        archive.Value(ref _heardCount);
    }
}
