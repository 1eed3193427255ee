namespace TorchAdmm.Plotting;

/// <summary>What a convergence chart shows. All but the accuracy have a logarithmic axis.</summary>
public enum Metric
{
    /// <summary><see cref="Measurement.GradientNorm"/>.</summary>
    GradientNorm = 0,

    /// <summary><see cref="Measurement.TrainLoss"/>.</summary>
    TrainLoss = 1,

    /// <summary><see cref="Measurement.ConsensusError"/>.</summary>
    ConsensusError = 2,

    /// <summary><see cref="Measurement.TestLoss"/>.</summary>
    TestLoss = 3,

    /// <summary><see cref="Measurement.TestAccuracy"/>.</summary>
    TestAccuracy = 4,
}

/// <summary>What a convergence chart is drawn against.</summary>
public enum Cost
{
    /// <summary>Rounds run.</summary>
    Rounds = 0,

    /// <summary>Bytes that an agent has sent, on a logarithmic axis.</summary>
    Bytes = 1,

    /// <summary>Seconds of training.</summary>
    Seconds = 2,
}
