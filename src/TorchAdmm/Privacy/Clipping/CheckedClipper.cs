using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>
/// Clips by the fastest way that a <see cref="ClippingCheck"/> allows. It checks at the first step, and again after 1, 4, 16… steps, since
/// a weight's gradient may be zero at first, as an adapter's is.
/// </summary>
/// <param name="model">The model.</param>
/// <param name="parameters">Its parameters.</param>
/// <param name="siteRows">How many rows the site has.</param>
/// <param name="logger">Hears once that the model takes the slow path.</param>
internal sealed class CheckedClipper(torch.nn.Module model, TrainableParameters parameters, int siteRows, ILogger logger) : IRowClipper
{
    private ClippingCheck.Verdict? _verdict;
    private long _steps;
    private long _nextCheck;

    public void Add(RowLosses losses, long[] rows, double clipNorm, GradientSum sum)
    {
        // A model that has failed a check stays on the slow path.
        if (_steps++ == _nextCheck && _verdict?.WhySlow is null)
        {
            _verdict = new ClippingCheck(model, parameters, losses, siteRows).Run();
            _nextCheck = Math.Max(1, 4 * _nextCheck);
            if (_verdict.WhySlow is { } reason)
                logger.ClipsRowByRow(reason);
        }

        // A BatchNorm may have been put back in training mode since.
        Leaks.RefuseBatchNorm(model);

        // Dropout from a seed that the others know would let one row's presence shift the masks of the rest.
        _verdict!.Clipper.Add(_verdict.Draws ? losses.Seeded(SecretRandom.NextSeed) : losses, rows, clipNorm, sum);
    }
}
