namespace TorchAdmm.Nats;

/// <summary>A message being put together. It grows only by bytes that have arrived, never by a length that a packet claims.</summary>
internal sealed class MessageAssembly(Action<ReadOnlyMemory<byte>> deliver)
{
    private ByteBuffer? _bytes;

    public void Abandon() => _bytes = null;

    public void Add(PacketFlags flags, ReadOnlyMemory<byte> piece)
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
