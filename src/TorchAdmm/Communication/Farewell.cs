using System.Text;

namespace TorchAdmm;

/// <summary>Why an agent leaves a session. It travels as the first byte of a Goodbye frame.</summary>
internal enum Leaving : byte
{
    Left = 0,
    Failed = 1,

    /// <summary>The run has diverged, and the agent begins it again at a lower learning rate. The others follow.</summary>
    BeginsAgain = 2,

    /// <summary>It came to a run under way, and does not fit in. The others go on, and tell their users.</summary>
    TurnedAway = 3,
}

/// <summary>What an agent tells its neighbours as it leaves.</summary>
/// <param name="Cause">What their code acts on.</param>
/// <param name="Text">What their users read, after the words "Agent 3".</param>
internal sealed record Farewell(Leaving Cause, string Text)
{
    public const int MaxTextBytes = 4096;

    public static Farewell BeginsAgain { get; } = new(Leaving.BeginsAgain, "begins the run again at a lower learning rate.");

    public static Farewell Failed(string reason) => new(Leaving.Failed, $"failed: {reason}");

    public static Farewell TurnedAway(string reason) => new(Leaving.TurnedAway, $"was turned away. {reason}");

    public static Farewell Read(ReadOnlySpan<byte> payload) =>
        payload.IsEmpty ? new(Leaving.Left, "has left.") : new((Leaving)payload[0], ForeignText.Read(payload[1..], MaxTextBytes));

    public byte[] ToBytes() => [(byte)Cause, .. Encoding.UTF8.GetBytes(Text)];
}
