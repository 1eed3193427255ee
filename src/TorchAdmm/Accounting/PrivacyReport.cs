using static System.FormattableString;

namespace TorchAdmm;

/// <summary>What one site has spent of its budget of privacy.</summary>
public sealed class PrivacyReport
{
    internal PrivacyReport(int agent, double epsilon, double delta, Release training, IReadOnlyList<Expense> others)
    {
        Agent = agent;
        Epsilon = epsilon;
        Delta = delta;
        NoiseMultiplier = training.Noise;
        SampleRate = training.SampleRate;
        Steps = training.Times;
        Others = others;
    }

    /// <summary>The site's rank in a built-in loop, and otherwise 0.</summary>
    public int Agent { get; }

    /// <summary>The ε of all that it has spent, on its steps and on anything else. It is never above the budget's.</summary>
    public double Epsilon { get; }

    /// <summary>The δ that goes with it.</summary>
    public double Delta { get; }

    /// <summary>The standard deviation of the noise on a step's sum of gradients, in units of <see cref="PrivacyOptions.ClipNorm"/>.</summary>
    public double NoiseMultiplier { get; }

    /// <summary>The chance that a row is in a step's batch.</summary>
    public double SampleRate { get; }

    /// <summary>The steps that were paid for. After a crash that includes any which may have been taken since the last checkpoint.</summary>
    public int Steps { get; }

    internal IReadOnlyList<Expense> Others { get; }

    /// <summary>One line for a log.</summary>
    public override string ToString()
    {
        string others = Others.Count == 0 ? "" : $", and for {string.Join(", ", Others.Select(expense => expense.Purpose).Distinct())}";
        return Invariant($"ε = {Math.Ceiling(Epsilon * 100) / 100} at δ = {Delta:0.##e0}, ")
            + Invariant($"for {Steps:N0} steps on {100 * SampleRate:G3}% of the rows with noise {NoiseMultiplier:G3}{others}");
    }
}

/// <summary>Something that was paid for, and is over.</summary>
/// <param name="Purpose">What a report calls it.</param>
/// <param name="Release">Its noise.</param>
/// <param name="Delta">The chance that it gave away a text which only one row has. That comes off the budget's δ.</param>
internal sealed record Expense(string Purpose, Release Release, double Delta = 0);
