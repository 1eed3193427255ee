using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>One site's DP-SGD (Abadi et al., 2016): a Poisson sample of its rows, the sum of their clipped gradients, and Gaussian noise.</summary>
/// <param name="model">The model.</param>
/// <param name="rows">How many rows the site has.</param>
/// <param name="ledger">Pays for each step.</param>
/// <param name="agent">The site's account there.</param>
/// <param name="logger">Hears of a slow model, and of rows that are left out.</param>
internal sealed class NoisyGradient(torch.nn.Module model, int rows, PrivacyLedger ledger, int agent, ILogger logger)
{
    private TrainableParameters? _parameters;
    private IRowClipper? _clipper;
    private bool _hasLeftOutRows;

    /// <summary>Makes the clipper. An audit puts a broken one here, to show that it would notice.</summary>
    public Func<TrainableParameters, IRowClipper>? Clipper { get; init; }

    /// <summary>Adds noise of a deviation and then scales, as <see cref="SecretRandom.AddNoise(Tensor, double, double)"/> does. Likewise.</summary>
    public Action<Tensor, double, double> AddNoise { get; init; } = SecretRandom.AddNoise;

    /// <summary>Pays for a step, and puts its gradient in the place of whatever the parameters had.</summary>
    /// <param name="losses">The loss.</param>
    /// <param name="plan">The ledger's plan for this site.</param>
    /// <param name="scale">What the noisy sum is multiplied by. It must not depend on the batch.</param>
    /// <exception cref="BudgetSpentException">The plan has no step left.</exception>
    public void Compute(RowLosses losses, StepPlan plan, double scale)
    {
        FollowParameters();
        using var sum = new GradientSum(_parameters!);
        double clipNorm = ledger.Options.ClipNorm;
        _clipper!.Add(losses, SecretRandom.Sample(rows, plan.Request.SampleRate), clipNorm, sum);
        if (sum.RowsLeftOut > 0 && !_hasLeftOutRows)
        {
            logger.RowLeftOut(agent);
            _hasLeftOutRows = true;
        }

        // Every parameter gets its noise, even if the batch was empty or never reached it.
        ledger.TakeStep(agent);
        for (int index = 0; index < _parameters!.Count; index++)
        {
            AddNoise(sum[index], plan.Noise * clipNorm, scale);
            _parameters[index].grad = sum[index];
        }
    }

    // Layers may be frozen or thawed between steps.
    private void FollowParameters()
    {
        var now = new TrainableParameters(model);
        if (_parameters?.AreSameAs(now) == true)
            return;
        _parameters = now;
        _clipper = Clipper?.Invoke(now) ?? new CheckedClipper(model, now, rows, logger);
    }
}
