namespace TorchAdmm;

/// <summary>Another agent is missing, has failed, or was set up differently.</summary>
/// <param name="message">Names the agent and the cause.</param>
/// <param name="innerException">The transport's own error, if any.</param>
public sealed class PeerException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>Whether the other agent has only left to begin the run again, as this one should.</summary>
    internal bool AsksToBeginAgain { get; init; }
}
