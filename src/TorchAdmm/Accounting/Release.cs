namespace TorchAdmm;

/// <summary>Some uses of the Gaussian mechanism: a sum to which one row adds a vector of bounded length, sent with noise.</summary>
/// <param name="Noise">The noise's standard deviation, in units of that bound.</param>
/// <param name="SampleRate">The chance that a row is in the sum, drawn afresh for each row and each use.</param>
/// <param name="Times">How many uses.</param>
internal readonly record struct Release(double Noise, double SampleRate = 1, int Times = 1)
{
    /// <summary>Roughly the variance of the privacy loss of all the uses. It is exact at a sample rate of 1.</summary>
    public double Variance() => Times * Math.Min(1 / (Noise * Noise), SampleRate * SampleRate * double.ExpM1(1 / (Noise * Noise)));
}
