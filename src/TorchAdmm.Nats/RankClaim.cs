using System.Text;

namespace TorchAdmm.Nats;

/// <summary>
/// Keeps two processes from being one agent. Before it speaks to anyone, a process asks on its own subject whether its rank is taken.
/// The one that has the rank answers with its name. Of two that ask at once, the lower number has it.
/// </summary>
/// <param name="self">This process's random number.</param>
/// <param name="publish">Sends a packet to every process of this rank.</param>
internal sealed class RankClaim(uint self, Action<byte[]> publish)
{
    private static readonly byte[] Name = Encoding.UTF8.GetBytes($"process {Environment.ProcessId} on {Environment.MachineName}");

    public bool IsHeld { get; set; }

    /// <summary>Who has the rank instead, once that is known.</summary>
    public string? Holder { get; private set; }

    public void Ask() => publish(new PacketHeader(PacketFlags.Ask, self, To: 0).With(Name));

    /// <summary>Returns the name of a process that this one has now turned away.</summary>
    public string? Accept(ReadOnlySpan<byte> packet)
    {
        if (PacketHeader.Read(packet) is not { } header || header.From == self || Holder is not null)
            return null;

        string name = ForeignText.Read(packet[PacketHeader.Size..], maxBytes: 128);
        if (header.Flags == PacketFlags.Ask && (IsHeld || self < header.From))
        {
            publish(new PacketHeader(PacketFlags.Taken, self, header.From).With(Name));
            return name;
        }

        // A late answer may be from a frozen process that this one has since replaced.
        Holder = !IsHeld && (header.Flags == PacketFlags.Ask || header.To == self) ? name : null;
        return null;
    }
}
