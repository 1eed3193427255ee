namespace TorchAdmm;

/// <summary>A run has ended with fewer agents than <see cref="FaultTolerance.MinAgents"/>. What they trained is not lost.</summary>
public sealed class TooFewAgentsException : Exception
{
    internal TooFewAgentsException(string message, TrainingRun run)
        : base(message) => Run = run;

    /// <summary>The model and the measurements of the agents that were left. It is yours to dispose.</summary>
    public TrainingRun Run { get; }
}
