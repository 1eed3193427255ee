namespace TorchAdmm;

/// <summary>When a run is measured, and how thoroughly. Left to itself, measuring takes less than a tenth of the time.</summary>
/// <param name="Every">Rounds between measurements.</param>
/// <param name="WholeEvery">Rounds between those that read every training row, and take the gradient. The last always does.</param>
/// <param name="SampledBatches">The batches' worth of each agent's rows that the others read.</param>
internal sealed record MeasuringPlan(int Every, long WholeEvery, int SampledBatches)
{
    /// <summary>A whole measurement costs up to an epoch.</summary>
    private const int EpochsBetweenWhole = 30;

    private const int MostByDefault = 40;

    /// <param name="given">The user's options.</param>
    /// <param name="rounds">The length of the run.</param>
    /// <param name="meanRows">The rows of an average agent.</param>
    /// <param name="isFree">Whether a measurement sends nothing.</param>
    public static MeasuringPlan For(TrainingOptions given, int rounds, double meanRows, bool isFree)
    {
        double epoch = given.RoundsAnEpoch(meanRows);
        int least = Math.Max(10, (int)Math.Ceiling(epoch));
        int? needed =
            given.Tolerance > 0 ? least
            : isFree ? null
            : rounds;
        if ((given.MeasureEvery ?? needed) is { } asked)
            return new(asked, asked, SampledBatches: 0);

        int every = Math.Max(least, rounds / MostByDefault);
        return new(every, every * (long)Math.Ceiling(EpochsBetweenWhole * epoch / every), Math.Max(1, every / 10));
    }

    /// <summary>How many batches to read at this round of so many, or null for all the rows and the gradient.</summary>
    public int? SampleAt(int round, int rounds) =>
        SampledBatches == 0 || round >= rounds || (round % WholeEvery == 0 && WholeEvery <= rounds) ? null : SampledBatches;
}
