using static System.FormattableString;

namespace TorchAdmm;

/// <summary>What a run asks of a site's budget.</summary>
/// <param name="Budget">The most that may be spent, with all that came before.</param>
/// <param name="SampleRate">The chance that a row is in a batch.</param>
/// <param name="Length">The steps of the whole run.</param>
internal readonly record struct StepRequest(PrivacyBudget Budget, double SampleRate, int Length);

/// <summary>How the steps of a run are paid for.</summary>
/// <param name="Request">What was asked.</param>
/// <param name="Noise">That of each step.</param>
/// <param name="Steps">How many the budget allows at that noise.</param>
internal sealed record StepPlan(StepRequest Request, double Noise, int Steps);

/// <summary>All that one site has spent. It is a value, which a <see cref="PrivacyLedger"/> keeps and stores as JSON.</summary>
/// <param name="Closed">All but the steps of the present plan.</param>
/// <param name="Plan">Null until the site trains.</param>
/// <param name="Taken">The steps of that plan which count as spent.</param>
internal sealed record PrivacyAccount(IReadOnlyList<Expense> Closed, StepPlan? Plan = null, int Taken = 0)
{
    /// <summary>With more than this share of ε gone, the noise would be several times the usual.</summary>
    private const double MostSpentBefore = 0.95;

    public static PrivacyAccount Empty { get; } = new([]);

    /// <summary>It only ever grows, so of two states of one account it tells the later.</summary>
    public long Uses() => Taken + Closed.Sum(expense => (long)expense.Release.Times);

    public int StepsLeft() => (Plan?.Steps ?? 0) - Taken;

    /// <summary>Gives back the steps that the plan has not taken.</summary>
    public PrivacyAccount WithoutPlan() => new(Taken == 0 ? Closed : [.. Closed, new("the steps of an earlier run", Training())]);

    /// <exception cref="BudgetSpentException">It does not fit.</exception>
    public PrivacyAccount With(Expense expense, PrivacyBudget budget)
    {
        var after = new PrivacyAccount([.. WithoutPlan().Closed, expense]);
        after.RequireRoom(budget, before: this);
        return after;
    }

    /// <summary>Keeps the plan if it answers the request, and otherwise spreads what is left of the budget over the steps to come.</summary>
    /// <exception cref="BudgetSpentException">Next to nothing is left.</exception>
    public PrivacyAccount Planned(StepRequest request, int stepsDone)
    {
        if (Plan?.Request == request)
            return this;
        var account = WithoutPlan();
        account.RequireRoom(request.Budget, before: this);
        int steps = Math.Max(1, request.Length - stepsDone);
        var (epsilon, delta) = request.Budget;
        double noise = Accountant.Noise(epsilon, account.Left(delta), request.SampleRate, steps, account.Releases());
        return account with { Plan = new(request, noise, steps) };
    }

    public PrivacyReport Report(int agent, PrivacyBudget budget) => new(agent, Epsilon(budget.Delta), budget.Delta, Training(), Closed);

    private Release Training() => new(Plan?.Noise ?? 0, Plan?.Request.SampleRate ?? 0, Taken);

    private Release[] Releases() => [.. Closed.Select(expense => expense.Release), Training()];

    private double Left(double delta) => delta - Closed.Sum(expense => expense.Delta);

    private double Epsilon(double delta) =>
        Left(delta) > delta / 100 ? Accountant.Epsilon(Releases(), Left(delta)) : double.PositiveInfinity;

    private void RequireRoom(PrivacyBudget budget, PrivacyAccount before)
    {
        if (Epsilon(budget.Delta) > MostSpentBefore * budget.Epsilon)
            throw new BudgetSpentException(
                Invariant($"ε = {before.Epsilon(budget.Delta):0.00} of the budget of {budget.Epsilon} has been spent")
            );
    }
}

/// <summary>A site has too little of its budget left for what it was asked to do.</summary>
internal sealed class BudgetSpentException(string message) : InvalidOperationException(message);
