namespace TorchAdmm;

/// <summary>Another agent is missing, has failed, or was set up differently.</summary>
/// <param name="message">Names the agent and the cause.</param>
/// <param name="innerException">The transport's own error, if any.</param>
public sealed class PeerException(string message, Exception? innerException = null) : Exception(message, innerException);
