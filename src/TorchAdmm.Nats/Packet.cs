using System.Runtime.InteropServices;

namespace TorchAdmm.Nats;

[Flags]
internal enum PacketFlags : byte
{
    None = 0,

    /// <summary>A piece of a message. Without it, the packet only reports its sender's counts.</summary>
    Piece = 1,
    First = 2,
    Last = 4,
    Reliable = 8,

    /// <summary>Asks for the receiver's counts in return.</summary>
    Ask = 16,

    /// <summary>Asks for every reliable piece after those acknowledged, again.</summary>
    Resend = 32,

    /// <summary>The sender is closing, so nothing more need reach it.</summary>
    Bye = 64,
}

/// <summary>The start of every NATS message. docs/formats.md describes it.</summary>
/// <param name="Version">This layout's version.</param>
/// <param name="Flags">What follows.</param>
/// <param name="From">A random number for the sending process, by which a restart is noticed.</param>
/// <param name="To">The receiving process's number, or 0 while the sender has not heard from it.</param>
/// <param name="Sequence">A piece's number among the reliable or the other pieces. In a report, how many reliable ones were sent.</param>
/// <param name="Acknowledged">How many reliable pieces the sender has received.</param>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct PacketHeader(byte Version, PacketFlags Flags, uint From, uint To, uint Sequence, uint Acknowledged)
{
    public const byte CurrentVersion = 1;
    public const int Size = 18;
}
