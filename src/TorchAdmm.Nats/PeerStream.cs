using System.Runtime.InteropServices;

namespace TorchAdmm.Nats;

/// <summary>
/// The traffic with one other agent, without any I/O. NATS keeps order but delivers at most once, and limits a message's size.
/// So messages are cut into numbered pieces, and reliable ones are kept until acknowledged. A piece is sent again only when a later
/// packet proves it lost, never on a timer, which on a slow link would add to the jam.
/// </summary>
/// <param name="self">This process's random number.</param>
/// <param name="pieceBytes">The most that one packet carries.</param>
/// <param name="publish">Sends a packet.</param>
/// <param name="deliver">Takes a whole message.</param>
internal sealed class PeerStream(uint self, int pieceBytes, Action<byte[]> publish, Action<ReadOnlyMemory<byte>> deliver)
{
    /// <summary>Far below what makes a server drop a client as a slow consumer.</summary>
    private const int WindowBytes = 8 << 20;

    private readonly Queue<(PacketFlags Flags, byte[] Bytes)> _waiting = new(),
        _unacknowledged = new();
    private readonly Assembly _reliable = new(),
        _lossy = new();
    private uint _peer,
        _sent,
        _lossySent,
        _received,
        _lossyReceived;
    private long _bytesInFlight,
        _bytesSinceReport;
    private bool _resendRequested,
        _peerHasLeft;

    public bool IsFlushed => _peerHasLeft || _waiting.Count + _unacknowledged.Count == 0;

    public void Send(ReadOnlySpan<byte> message, bool reliable)
    {
        // Nothing is sent in bulk until the peer has shown that it is listening.
        bool firstContact = _peer == 0 && IsFlushed;
        int start = 0;
        do
        {
            var piece = message.Slice(start, Math.Min(pieceBytes, message.Length - start));
            var flags =
                PacketFlags.Piece
                | (start == 0 ? PacketFlags.First : 0)
                | ((start += piece.Length) == message.Length ? PacketFlags.Last : 0);
            if (reliable)
                _waiting.Enqueue((flags | PacketFlags.Reliable, piece.ToArray()));
            else if (_peer != 0)
                Publish(flags, ++_lossySent, piece);
        } while (start < message.Length);

        if (firstContact)
            Report(PacketFlags.Ask);
        FillWindow();
    }

    /// <summary>Called a few times a second. If anything is outstanding, asks the peer where it stands.</summary>
    public void Tick()
    {
        if (!IsFlushed)
            Report(PacketFlags.Ask);
    }

    public void Close() => Report(PacketFlags.Bye);

    /// <summary>Returns false if the packet is malformed.</summary>
    public bool Accept(ReadOnlyMemory<byte> packet)
    {
        if (
            !MemoryMarshal.TryRead(packet.Span, out PacketHeader header)
            || header.Version != PacketHeader.CurrentVersion
            || header.From == 0
        )
            return false;
        if (header.To != self)
        {
            // The peer has not met this process, or is talking to the one before it. Its counts mean nothing until it answers.
            var (sent, received) = header.From == _peer ? (_sent, _received) : (0, 0);
            publish(Packet(new(PacketHeader.CurrentVersion, PacketFlags.Ask, self, header.From, sent, received), []));
            return true;
        }

        if (header.From != _peer)
            Meet(header.From);
        if (header.Acknowledged > _sent)
            return false;

        while (_sent - _unacknowledged.Count < header.Acknowledged)
            _bytesInFlight -= _unacknowledged.Dequeue().Bytes.Length;
        if (header.Flags.HasFlag(PacketFlags.Piece))
            AcceptPiece(header, packet[PacketHeader.Size..]);
        else
            AcceptReport(header);
        FillWindow();
        return true;
    }

    private static byte[] Packet(PacketHeader header, ReadOnlySpan<byte> piece) =>
        [.. MemoryMarshal.AsBytes(new ReadOnlySpan<PacketHeader>(in header)), .. piece];

    private void Meet(uint peer)
    {
        // What was meant for a process that has died would only confuse its successor.
        if (_peer != 0)
        {
            _waiting.Clear();
            _unacknowledged.Clear();
            _reliable.Abandon();
            _lossy.Abandon();
        }

        (_peer, _sent, _received, _lossyReceived, _bytesInFlight, _resendRequested, _peerHasLeft) = (peer, 0, 0, 0, 0, false, false);
    }

    private void AcceptReport(PacketHeader header)
    {
        _peerHasLeft |= header.Flags.HasFlag(PacketFlags.Bye);
        if (header.Flags.HasFlag(PacketFlags.Resend))
        {
            uint sequence = _sent - (uint)_unacknowledged.Count;
            foreach (var (flags, bytes) in _unacknowledged)
                Publish(flags, ++sequence, bytes);
        }

        // Order is kept, so whatever was sent before this report and has not come is lost.
        if (header.Flags.HasFlag(PacketFlags.Ask))
            Report(header.Sequence > _received ? PacketFlags.Resend : PacketFlags.None);
    }

    private void AcceptPiece(PacketHeader header, ReadOnlyMemory<byte> piece)
    {
        if (!header.Flags.HasFlag(PacketFlags.Reliable))
        {
            if (header.Sequence != _lossyReceived + 1)
                _lossy.Abandon();
            _lossyReceived = header.Sequence;
            _lossy.Add(header.Flags, piece, deliver);
        }
        else if (header.Sequence == _received + 1)
        {
            (_received, _resendRequested) = (header.Sequence, false);
            _reliable.Add(header.Flags, piece, deliver);
            if ((_bytesSinceReport += piece.Length) > WindowBytes / 4)
                Report(PacketFlags.None);
        }
        else if (header.Sequence > _received && !_resendRequested)
        {
            Report(PacketFlags.Resend);
        }
    }

    private void FillWindow()
    {
        while (_peer != 0 && _bytesInFlight < WindowBytes && _waiting.TryDequeue(out var piece))
        {
            _unacknowledged.Enqueue(piece);
            _bytesInFlight += piece.Bytes.Length;
            Publish(piece.Flags, ++_sent, piece.Bytes);
        }
    }

    private void Report(PacketFlags flags)
    {
        _resendRequested |= flags == PacketFlags.Resend;
        Publish(flags, _sent, []);
    }

    private void Publish(PacketFlags flags, uint sequence, ReadOnlySpan<byte> piece)
    {
        _bytesSinceReport = 0;
        publish(Packet(new(PacketHeader.CurrentVersion, flags, self, _peer, sequence, _received), piece));
    }

    /// <summary>A message being put together. It grows only by bytes that have arrived, never by a length that a packet claims.</summary>
    private sealed class Assembly
    {
        private ByteBuffer? _bytes;

        public void Abandon() => _bytes = null;

        public void Add(PacketFlags flags, ReadOnlyMemory<byte> piece, Action<ReadOnlyMemory<byte>> deliver)
        {
            if (flags.HasFlag(PacketFlags.First | PacketFlags.Last))
            {
                deliver(piece);
                return;
            }

            _bytes =
                flags.HasFlag(PacketFlags.First) ? new()
                : _bytes?.Length + piece.Length <= FrameHeader.MaxFrameBytes ? _bytes
                : null;
            _bytes?.Append(piece.Span);
            if (flags.HasFlag(PacketFlags.Last) && _bytes is not null)
            {
                deliver(_bytes.Memory);
                _bytes = null;
            }
        }
    }
}
