namespace TorchAdmm.Nats;

/// <summary>What became of a packet.</summary>
internal enum Reception
{
    Accepted,
    Malformed,

    /// <summary>It showed that the other agent is alive, so a second process with that one's rank has been turned away.</summary>
    RivalRefused,

    /// <summary>The other agent knows a living process with this one's rank.</summary>
    RankTaken,
}

/// <summary>
/// The traffic with one other agent, without any I/O. NATS keeps order but delivers at most once, and limits a message's size.
/// So messages are cut into numbered pieces, and reliable ones are kept until acknowledged. A piece is sent again only when the echo of
/// a later packet proves that very copy lost. A timer, or an old request, would add to the jam on a slow link.
/// </summary>
/// <param name="self">This process's random number.</param>
/// <param name="pieceBytes">The most that one packet carries.</param>
/// <param name="publish">Sends a packet.</param>
/// <param name="deliver">Takes a whole message.</param>
/// <param name="now">A clock.</param>
internal sealed class PeerStream(
    uint self,
    int pieceBytes,
    Action<byte[]> publish,
    Action<ReadOnlyMemory<byte>> deliver,
    Func<TimeSpan> now
)
{
    /// <summary>A message this short is sent even into a jam, since it may be a sign of life.</summary>
    private const int Tiny = 256;
    private const int BytesBetweenReports = 16 << 10;

    /// <summary>A process that has answered nothing for so long gives way to a successor.</summary>
    private static readonly TimeSpan Tenure = TimeSpan.FromSeconds(2);

    private readonly Queue<(Piece Piece, uint Serial)> _unacknowledged = new();
    private readonly MessageAssembly _reliable = new(deliver);
    private readonly MessageAssembly _lossy = new(deliver);
    private readonly HashSet<uint> _replaced = [];
    private Queue<Piece> _waiting = new();
    private SendWindow _window = new();
    private uint _peer;
    private uint _serial;
    private uint _echo;
    private uint _acknowledged;
    private uint _received;
    private uint _lossySent;
    private uint _lossyReceived;
    private (uint Process, uint Serial)? _rival;
    private TimeSpan _heardAt = now();
    private TimeSpan _askedAt;
    private long _bytesSinceReport;
    private bool _peerHasLeft;

    public bool IsFlushed => _peerHasLeft || _waiting.Count + _unacknowledged.Count == 0;

    public TimeSpan Silence => now() - _heardAt;

    /// <summary>The most that the other agent may have on the way to this one. Each report tells it.</summary>
    public uint Allowance { get; set; } = SendWindow.ShareOf(senders: 1);

    public void Send(ReadOnlySpan<byte> message, bool reliable)
    {
        // Nothing is sent in bulk until the peer has shown that it is listening.
        if (_peer == 0 && (IsFlushed || !reliable))
            Ask();
        if (!reliable && (_peer == 0 || (message.Length > Tiny && _window.IsJammed(now()))))
            return;

        int start = 0;
        do
        {
            var piece = message.Slice(start, Math.Min(pieceBytes, message.Length - start));
            var flags = PacketFlags.Piece;
            if (start == 0)
                flags |= PacketFlags.First;
            start += piece.Length;
            if (start == message.Length)
                flags |= PacketFlags.Last;

            if (reliable)
                _waiting.Enqueue(new(flags | PacketFlags.Reliable, piece.ToArray()));
            else
                Publish(flags, ++_lossySent, piece);
        } while (start < message.Length);
        FillWindow();
    }

    /// <summary>Called a few times a second. It asks a quiet peer where it stands, which also shows whether it is alive.</summary>
    public void Tick()
    {
        double quiet = Silence.TotalSeconds;
        double pause =
            quiet > 3 ? 1
            : IsFlushed && _window.IsEmpty ? 0.5
            : 0.1;
        if (!_peerHasLeft && (_peer != 0 || !IsFlushed) && quiet >= pause && (now() - _askedAt).TotalSeconds >= pause)
            Ask();
    }

    /// <summary>This process could hear nobody until now, so the peer's silence says nothing.</summary>
    public void Reconnect()
    {
        _heardAt = now();
        Ask();
    }

    public void Close() => Publish(PacketFlags.Bye);

    public Reception Accept(ReadOnlyMemory<byte> packet)
    {
        if (PacketHeader.Read(packet.Span) is not { } header)
            return Reception.Malformed;
        if (header.To != self)
        {
            // The peer has not met this process, or is talking to the one before it. Its counts mean nothing until it answers.
            if (!header.Flags.HasFlag(PacketFlags.Taken))
                publish(new PacketHeader(PacketFlags.Ask, self, header.From).With([]));
            return Reception.Accepted;
        }

        if (header.Flags.HasFlag(PacketFlags.Taken))
            return Reception.RankTaken;
        if (header.From != _peer && !TryMeet(header.From))
            return Reception.Accepted;
        bool acknowledgesUnsent = (int)(header.Acknowledged - _acknowledged) > _unacknowledged.Count + _waiting.Count;
        if (acknowledgesUnsent || PacketHeader.IsAfter(header.Echo, _serial))
            return Reception.Malformed;

        _heardAt = now();
        _echo = PacketHeader.IsAfter(header.Serial, _echo) ? header.Serial : _echo;
        if (header.Flags.HasFlag(PacketFlags.Bye))
            _peerHasLeft = true;
        if (header.Flags.HasFlag(PacketFlags.Piece))
            AcceptPiece(header, packet[PacketHeader.Size..]);
        else if (header.Allowance > 0)
            _window.Limit(header.Allowance);
        Settle(header);
        if (header.Flags.HasFlag(PacketFlags.Ask) || _bytesSinceReport >= BytesBetweenReports)
            Publish(PacketFlags.None, Allowance);
        FillWindow();
        return TryRefuseRival(header.Echo) ? Reception.RivalRefused : Reception.Accepted;
    }

    private bool TryMeet(uint process)
    {
        // One that was taken for dead cannot come back, since all that it shared with this end is gone.
        if (_replaced.Contains(process))
        {
            Refuse(process);
            return false;
        }

        if (_peer != 0 && !_peerHasLeft && Silence < Tenure)
        {
            if (_rival?.Process != process)
            {
                Ask();
                _rival = (process, _serial);
            }

            return false;
        }

        // What was meant for a process that has died would only confuse its successor.
        if (_peer != 0 && _replaced.Add(_peer))
            _waiting.Clear();
        _unacknowledged.Clear();
        _reliable.Abandon();
        _lossy.Abandon();
        _peer = process;
        _echo = 0;
        _acknowledged = 0;
        _received = 0;
        _lossyReceived = 0;
        _rival = null;
        _peerHasLeft = false;
        _window = new();
        return true;
    }

    // Only an answer to what was sent after the rival came shows that the first process still lives.
    private bool TryRefuseRival(uint echo)
    {
        if (_rival is not var (process, serial) || PacketHeader.IsAfter(serial, echo) || _peerHasLeft)
            return false;
        Refuse(process);
        _rival = null;
        return true;
    }

    private void Refuse(uint process) => publish(new PacketHeader(PacketFlags.Taken, self, process).With([]));

    private void Settle(PacketHeader header)
    {
        for (; PacketHeader.IsAfter(header.Acknowledged, _acknowledged); _acknowledged++)
        {
            // A piece that was put back to be sent again may have arrived after all.
            if (!_unacknowledged.TryDequeue(out _))
                _waiting.TryDequeue(out _);
        }

        _window.Release(header.Echo, now(), mayGrow: _waiting.Count > 0);
        if (!_unacknowledged.TryPeek(out var oldest) || PacketHeader.IsAfter(oldest.Serial, header.Echo))
            return;
        _waiting = new(_unacknowledged.Select(sent => sent.Piece).Concat(_waiting));
        _unacknowledged.Clear();
    }

    private void AcceptPiece(PacketHeader header, ReadOnlyMemory<byte> piece)
    {
        _bytesSinceReport += piece.Length;
        if (!header.Flags.HasFlag(PacketFlags.Reliable))
        {
            if (header.Sequence != _lossyReceived + 1)
                _lossy.Abandon();
            _lossyReceived = header.Sequence;
            _lossy.Add(header.Flags, piece);
        }
        else if (header.Sequence == _received + 1)
        {
            _received = header.Sequence;
            _reliable.Add(header.Flags, piece);
        }
    }

    // One piece may always travel, or a stream of other messages could keep it waiting for ever.
    private void FillWindow()
    {
        while (_peer != 0 && (_window.HasRoom || _unacknowledged.Count == 0) && _waiting.TryDequeue(out var piece))
        {
            Publish(piece.Flags, _acknowledged + (uint)_unacknowledged.Count + 1, piece.Bytes);
            _unacknowledged.Enqueue((piece, _serial));
        }
    }

    private void Ask()
    {
        _askedAt = now();
        Publish(PacketFlags.Ask, Allowance);
    }

    private void Publish(PacketFlags flags, uint sequence = 0, ReadOnlySpan<byte> piece = default)
    {
        _bytesSinceReport = 0;
        publish(new PacketHeader(flags, self, _peer, ++_serial, _echo, sequence, _received).With(piece));
        if (flags.HasFlag(PacketFlags.Piece))
            _window.Add(_serial, PacketHeader.Size + piece.Length, now());
    }

    private readonly record struct Piece(PacketFlags Flags, byte[] Bytes);
}
