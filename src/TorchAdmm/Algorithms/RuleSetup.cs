namespace TorchAdmm;

/// <summary>Everything that one agent's rule is given.</summary>
internal sealed record RuleSetup
{
    public required int Rank { get; init; }

    public required Topology Topology { get; init; }

    public required VectorLayout Layout { get; init; }

    /// <summary>Shared with the optimizer, which refreshes the entries before each step.</summary>
    public required Segment[] Segments { get; init; }

    public required Compressor Compressor { get; init; }

    public required WorkerTeam Team { get; init; }

    public double Gamma { get; init; }

    public double Rho { get; init; }

    public double Alpha { get; init; }

    public double Beta { get; init; }

    public double Eta { get; init; }

    public double Phi { get; init; }

    public int DampedDirections { get; init; }

    public int Seed { get; init; }

    public ChannelNoise? Noise { get; init; }

    public bool SendValues { get; init; }

    public bool HalfPrecisionLinks { get; init; }

    /// <summary>If set, the rule leaves its direction in the gradients for another optimizer, and does not descend itself.</summary>
    public bool HandsOverDirection { get; init; }

    /// <summary>The rounds to one exchange, if the agent has an optimizer of its own.</summary>
    public int? LocalSteps { get; init; }

    /// <inheritdoc cref="AdmmOptions.Lag"/>
    public int Lag { get; init; } = 1;

    public double OuterLearningRate { get; init; }

    public double OuterMomentum { get; init; }

    public IReadOnlyList<int> Neighbours => Topology.Neighbours(Rank);
}
