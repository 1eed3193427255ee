namespace TorchAdmm;

/// <summary>
/// Follows whether the links keep up. A message takes a share of the square of what has yet to be sent, so news waits for about the
/// inverse of that share in exchanges. Measuring it works for any compressor, and sees that a sparse gradient is soon sent.
/// </summary>
/// <param name="localSteps">The steps to an exchange.</param>
internal sealed class DelayGauge(int localSteps)
{
    /// <summary>The steps for which news waits under the default compressor, in most models.</summary>
    private const double UsualDelay = 6;

    /// <summary>A reading takes two passes over a link's state, so only every so many exchanges have one.</summary>
    private const int Interval = 8;

    /// <summary>The weight of the past, for each reading.</summary>
    private const double Memory = 0.8;

    private const double LeastShareSent = 1e-3;

    private SettlingMean _shareSent;

    /// <summary>The delay as a multiple of the usual one. It is 1 until a message has carried something.</summary>
    public double Slowness => _shareSent.Value > 0 ? localSteps / _shareSent.Value / UsualDelay : 1;

    public static bool IsReadIn(int exchange) => exchange % Interval == 0;

    /// <summary>Takes the square of what a link had yet to send, just before a message and just after.</summary>
    public void Read(double before, double after)
    {
        if (before > 0 && double.IsFinite(before + after))
            _shareSent.Add(Math.Max(LeastShareSent, 1 - after / before), Memory);
    }

    public void Persist(StateArchive archive) => archive.Value(ref _shareSent);
}
