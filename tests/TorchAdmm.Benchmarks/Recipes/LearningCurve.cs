namespace TorchAdmm.Benchmarks;

/// <summary>One machine's score against the length of its run, by which another way of training gets its step efficiency.</summary>
/// <param name="scores">One for each of the <see cref="Lengths"/>.</param>
/// <param name="isHigherBetter">Which way they improve.</param>
internal sealed class LearningCurve(IReadOnlyList<double> scores, bool isHigherBetter)
{
    /// <summary>As shares of a recipe's steps. Each run has its schedule fitted to its length.</summary>
    public static IReadOnlyList<double> Lengths { get; } = [0.125, 0.25, 0.5, 0.71, 1];

    /// <summary>
    /// The least share of the steps with which one machine does as well, interpolated in the logarithm of the length. It is at most 1.
    /// Below the shortest run the first stretch of the curve is drawn on, and a score that is not a number gets 0.
    /// </summary>
    public double StepEfficiency(double score)
    {
        if (double.IsNaN(score))
            return 0;
        for (int end = 1; end < scores.Count; end++)
        {
            if (Lead(scores[end], score) < 0)
                continue;
            double gain = Lead(scores[end], scores[end - 1]);
            if (gain <= 0)
                return Lengths[end - 1];
            double along = Lead(score, scores[end - 1]) / gain;
            return Lengths[end - 1] * Math.Pow(Lengths[end] / Lengths[end - 1], along);
        }

        return 1;
    }

    private double Lead(double score, double other) => isHigherBetter ? score - other : other - score;
}
