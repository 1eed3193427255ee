namespace TorchAdmm.Cli;

/// <summary>The problem and settings of the paper's experiments.</summary>
internal static class PaperTask
{
    public const int Agents = 25;
    public const int RowsAnAgent = 250;
    public const int Features = 50;
    public const string Penalty = "nonconvex:0.01";

    public static TrainingOptions Options { get; } =
        new()
        {
            Compressor = Compressor.TopK(1),
            BatchSize = TrainingOptions.FullBatch,
            Schedule = Schedule.Constant,
            Momentum = 0,
            LearningRate = 0.05,
            Gamma = 0.1,
            Rho = 0.9,
            Alpha = 0.9,
            Tolerance = 1e-6,
            MeasureEvery = 10,
            Rounds = 20_000,
        };

    /// <summary>The same options, with the settings that tuning chooses left open.</summary>
    public static TrainingOptions WithoutSteps(TrainingOptions options) => options with { LearningRate = null, Gamma = null, Rho = null };
}
