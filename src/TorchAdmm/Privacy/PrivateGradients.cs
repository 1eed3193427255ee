using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>
/// Differentially private gradients for your own loop. <see cref="Backward"/> takes the place of choosing a batch, <c>zero_grad</c> and
/// <c>backward</c>. Any optimizer may then step, ours or TorchSharp's, and whatever it computes or sends from those gradients is private too.
/// </summary>
/// <remarks>
/// The number of rows is taken as public. Nothing else that you compute from the rows, such as a loss to log, is protected.
/// <see cref="CompressedAdmm"/>'s checkpoints of the same model hold the budget. It belongs to the model, so another instance for that
/// model gets only what is left.
/// </remarks>
public sealed class PrivateGradients : IDisposable
{
    private readonly PrivacyLedger _ledger;
    private readonly NoisyGradient _gradient;
    private readonly int _batchSize;
    private readonly double _sampleRate;
    private readonly int _steps;
    private bool _disposed;

    /// <summary>Finds the least noise with which so many steps stay within the budget.</summary>
    /// <param name="model">The model. All its trainable parameters get gradients.</param>
    /// <param name="rows">How many rows the site has. They are known by their numbers, from 0.</param>
    /// <param name="batchSize">The rows of an average batch. Each row is drawn by itself, so batches vary, and one may be empty.</param>
    /// <param name="steps">How many steps the budget is to last.</param>
    /// <param name="options">The budget.</param>
    /// <param name="logger">Hears that the model takes the slow path, or that a row was left out. By default standard error does.</param>
    /// <exception cref="ArgumentException">A setting is out of range.</exception>
    /// <exception cref="InvalidOperationException">The ledger's file says that the budget is spent.</exception>
    public PrivateGradients(torch.nn.Module model, int rows, int batchSize, int steps, PrivacyOptions options, ILogger? logger = null)
    {
        ArgumentNullException.ThrowIfNull(model);
        ArgumentNullException.ThrowIfNull(options);
        Require.AtLeast(rows, 1);
        Require.AtLeast(batchSize, 1);
        Require.AtLeast(steps, 1);
        options.Validate(agents: 1);
        logger ??= StandardErrorLogger.Instance;
        logger.WarnIfDeltaIsHigh(options.Delta, rows);

        _batchSize = Math.Min(batchSize, rows);
        _sampleRate = (double)_batchSize / rows;
        _steps = steps;
        _ledger = new(options);
        if (options.LedgerPath is { } path)
            _ledger.KeepIn(path);
        _ledger.PayFor(model);
        Plan();
        _gradient = new(model, rows, _ledger, agent: 0, logger);
    }

    /// <summary>How many more times <see cref="Backward"/> may be called. Steps that a crash has lost count too, so let this end your loop.</summary>
    public int StepsLeft
    {
        get
        {
            Plan();
            return _ledger[0].StepsLeft();
        }
    }

    /// <summary>What has been spent so far.</summary>
    public PrivacyReport Spent => _ledger.Report(agent: 0);

    /// <summary>
    /// Draws a batch, clips each row's gradient, adds noise to their sum, and leaves that over the batch size in the parameters.
    /// A row whose gradient is not finite is left out, with a warning.
    /// </summary>
    /// <param name="loss">
    /// From a vector of row numbers to those rows' mean loss, or to a vector of their losses. It is called inside a dispose scope, several
    /// times in a step and also on rows outside the batch, so it should do nothing else.
    /// </param>
    /// <exception cref="ArgumentException">The model or the loss lets rows influence each other, as BatchNorm does. It says where.</exception>
    /// <exception cref="InvalidOperationException">No step is left.</exception>
    public void Backward(Func<Tensor, Tensor> loss)
    {
        ArgumentNullException.ThrowIfNull(loss);
        ObjectDisposedException.ThrowIf(_disposed, this);
        _gradient.Compute(new(rows => loss(torch.tensor(rows))), Plan(), scale: 1.0 / _batchSize);
    }

    /// <summary>Writes the exact count of steps to the ledger's file, which until then runs up to 1% ahead.</summary>
    public void Dispose()
    {
        _disposed = true;
        _ledger.Dispose();
    }

    // A checkpoint may have brought back the plan of a run with other settings.
    private StepPlan Plan() => _ledger.Plan(agent: 0, _sampleRate, _steps, stepsDone: 0);
}
