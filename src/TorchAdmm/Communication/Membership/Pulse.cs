using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>How far an agent has come with one session.</summary>
internal enum Stage : byte
{
    Unknown = 0,

    /// <summary>Its process runs, and has yet to open the session.</summary>
    Coming = 1,
    Joining = 2,
    Running = 3,
}

/// <summary>How much training an agent's weights hold.</summary>
/// <param name="Round">Its round.</param>
/// <param name="SharedRound">The last round in which it had a neighbour's message. Rounds that it ran alone are worth less.</param>
internal readonly record struct Progress(int Round, int SharedRound);

/// <summary>A tolerant agent's sign of life.</summary>
/// <param name="Life">A random number for its session, by which a restart is noticed.</param>
/// <param name="Stage">Whether it has joined.</param>
/// <param name="Progress">How far it has trained.</param>
/// <param name="Collective">The collective call that it entered last.</param>
/// <param name="IsInCollective">1 while it is still in that, or else 0.</param>
/// <param name="Endings">How many collective calls after training it has completed.</param>
/// <param name="WantsAnswer">1 if it watches the receiver, which then answers even if it does not watch in turn.</param>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct Pulse(
    uint Life,
    Stage Stage,
    Progress Progress = default,
    long Collective = long.MinValue,
    byte IsInCollective = 0,
    ushort Endings = 0,
    byte WantsAnswer = 0
);
