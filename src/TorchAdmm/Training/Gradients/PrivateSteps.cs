namespace TorchAdmm;

/// <summary>An agent of the built-in loop under privacy: how often it draws each row, and whether it can still pay for a step.</summary>
/// <param name="replica">The agent.</param>
/// <param name="ledger">Its budget.</param>
/// <param name="noisyRows">Stands in for its number of rows, which is private too.</param>
/// <param name="options">The run's, with nothing left open.</param>
internal sealed class PrivateSteps(Replica replica, PrivacyLedger ledger, double noisyRows, TrainingOptions options)
{
    private readonly NoisyGradient _gradient = new(replica.Model, replica.Task.CountRows(), ledger, replica.Rank, options.Log);

    /// <summary>Rounded, so that agents of about one size need only one calculation of their noise.</summary>
    private readonly double _sampleRate = AutomaticSettings.Rounded(Math.Min(1, options.BatchSize / noisyRows));
    private StepPlan? _plan;

    /// <summary>Whether the budget has run out, which it does early if steps were lost in a crash.</summary>
    public bool IsSpent { get; private set; }

    /// <summary>Finds the noise for the rounds from this one on. A run that resumes as it was keeps the noise that it had.</summary>
    public void Plan(int round)
    {
        if (round == 0)
            ledger.DropPlan(replica.Rank);
        if (round < options.Rounds)
            _plan = ledger.Plan(replica.Rank, _sampleRate, options.Rounds.Value, round);
    }

    /// <summary>Leaves the round's noisy gradient in the parameters, unless the budget has run out.</summary>
    public void Compute(int round)
    {
        if (ledger[replica.Rank].StepsLeft() > 0)
        {
            var losses = new RowLosses(rows => replica.Task.LossOfRows(replica.Model, rows));
            _gradient.Compute(losses, _plan!, scale: replica.Weight / (_sampleRate * noisyRows));
            return;
        }

        if (!IsSpent)
            options.Log.BudgetRanOut(replica.Rank, round);
        IsSpent = true;
    }
}
