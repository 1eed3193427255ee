namespace TorchAdmm.Nats;

/// <summary>
/// Limits the bytes on their way to one agent to what the path carries in a fraction of a second. A server drops a client whose queue
/// is long, signs of life would wait behind it, and all of it is lost with a connection.
/// </summary>
internal sealed class SendWindow
{
    private const long Smallest = 128 << 10;
    private const long Largest = 8 << 20;

    /// <summary>What all senders together may have on the way to one agent: half of a server's default <c>max_pending</c>.</summary>
    private const long ForAllSenders = 32 << 20;

    /// <summary>The queueing at which the window stops growing.</summary>
    private static readonly TimeSpan Target = TimeSpan.FromSeconds(0.2);

    /// <summary>The queueing at which messages that may be lost are not sent.</summary>
    private static readonly TimeSpan Jam = TimeSpan.FromSeconds(1);

    private readonly Queue<(uint Serial, int Bytes, TimeSpan At)> _travelling = new();
    private TimeSpan _quickest = TimeSpan.FromSeconds(2);
    private long _bytes;
    private long _size = Smallest;
    private long _allowed = Largest;

    public bool HasRoom => _bytes < _size;

    public bool IsEmpty => _travelling.Count == 0;

    /// <summary>The window that an agent allows each of so many senders.</summary>
    public static uint ShareOf(int senders) => (uint)Math.Clamp(ForAllSenders / senders, Smallest, Largest);

    /// <summary>Keeps the window within what the other end allows.</summary>
    public void Limit(uint allowed)
    {
        _allowed = Math.Clamp(allowed, Smallest, Largest);
        _size = Math.Min(_size, _allowed);
    }

    public bool IsJammed(TimeSpan now) => !HasRoom && now - _travelling.Peek().At > _quickest + Jam;

    public void Add(uint serial, int bytes, TimeSpan now)
    {
        _travelling.Enqueue((serial, bytes, now));
        _bytes += bytes;
    }

    /// <param name="echo">The latest serial that the other end has seen.</param>
    /// <param name="now">The time.</param>
    /// <param name="mayGrow">Whether more is waiting. An idle window has proved nothing.</param>
    public void Release(uint echo, TimeSpan now, bool mayGrow)
    {
        while (_travelling.TryPeek(out var oldest) && !PacketHeader.IsAfter(oldest.Serial, echo))
        {
            _travelling.Dequeue();
            var delay = now - oldest.At;
            _bytes -= oldest.Bytes;
            _quickest = delay < _quickest ? delay : _quickest;
            if (delay > _quickest + Target)
                _size = Math.Max(Smallest, _size - oldest.Bytes / 2);
            else if (mayGrow)
                _size = Math.Min(_allowed, _size + oldest.Bytes);
        }
    }
}
