using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>What an agent tells the others of its rows before training. It travels as doubles, in this order.</summary>
/// <param name="Rows">How many it has.</param>
/// <param name="Mass">What it counts for under weighting by rows.</param>
/// <param name="Curvature">That of its loss, or 0 if it is unknown.</param>
/// <param name="LabelCounts">See <see cref="LabelSkew.Counts"/>.</param>
internal sealed record ShardFacts(double Rows, double Mass, double Curvature, double[] LabelCounts)
{
    /// <summary>Of a budget of privacy, the number of rows takes this much.</summary>
    private const double ShareOfBudget = 0.01;

    /// <param name="task">The agent's rows.</param>
    /// <param name="rank">The agent.</param>
    /// <param name="model">The model that it starts from.</param>
    /// <param name="options">The run's.</param>
    /// <param name="ledger">Null without privacy.</param>
    public static ShardFacts Of(LocalTask task, int rank, torch.nn.Module model, TrainingOptions options, PrivacyLedger? ledger)
    {
        if (ledger is null)
            return new(task.Rows, task.Mass, task.Curvature(model, options), options.IsPersonal is null ? task.LabelCounts(model) : []);

        int rows = task.CountRows();
        options.Log.WarnIfDeltaIsHigh(ledger.Options.Delta, rows);
        double ofWhole = ledger.Options.BudgetOf(rank).NoiseOfWhole();
        double noise = ofWhole / Math.Sqrt(ShareOfBudget);
        double noisy = ledger.Pay([rank], new("the number of rows", new(noise)), rows, () => SecretRandom.WithNoise([rows], noise)[0]);
        double likely = Math.Ceiling(Math.Max(noise, noisy));

        // With this mass every agent adds the same noise to the model, so that one with a strict budget cannot drown the others.
        return new(likely, likely / ofWhole, Curvature: 0, LabelCounts: []);
    }

    public static ShardFacts FromBytes(byte[] bytes)
    {
        var numbers = MemoryMarshal.Cast<byte, double>(bytes.AsSpan());
        return new(numbers[0], numbers[1], numbers[2], [.. numbers[3..]]);
    }

    public byte[] ToBytes() => [.. MemoryMarshal.AsBytes<double>([Rows, Mass, Curvature, .. LabelCounts])];
}
