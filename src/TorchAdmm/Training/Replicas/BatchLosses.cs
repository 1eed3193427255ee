namespace TorchAdmm;

/// <summary>Follows one agent's batch losses. An outlier spoils one batch and a divergence all that follow, so only a few in a row count.</summary>
internal sealed class BatchLosses
{
    private const int InARow = 3;

    private readonly double[] _latest = new double[InARow];
    private int _count;

    /// <summary>The loss of the first batch, or 0 before that.</summary>
    public double First { get; private set; }

    /// <summary>The level that the latest few losses have all reached.</summary>
    public double Sustained => _latest.Min();

    /// <summary>The highest that this level has been.</summary>
    public double Peak { get; private set; }

    public void Add(double loss)
    {
        // A round that is skipped for a bad row says nothing of the rate.
        if (double.IsNaN(loss))
            return;
        if (_count == 0)
            First = loss;
        _latest[_count++ % InARow] = loss;
        Peak = Math.Max(Peak, Sustained);
    }
}
