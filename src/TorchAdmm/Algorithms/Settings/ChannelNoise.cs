namespace TorchAdmm;

/// <summary>Simulated Gaussian noise on every number that a message carries. Indices, seeds and headers arrive intact.</summary>
/// <param name="Variance">The variance of the noise, at least 0.</param>
/// <param name="SenderKnows">
/// If false, the receiver alone sees the noise. If true, the sender's copy of the message has it too, as with a noisy encoder.
/// </param>
public sealed record ChannelNoise(double Variance, bool SenderKnows = false);
