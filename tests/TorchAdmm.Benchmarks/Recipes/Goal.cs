using static TorchSharp.torch.nn.functional;

namespace TorchAdmm.Benchmarks;

/// <summary>What a recipe minimises, and the figure by which its model is judged.</summary>
/// <param name="Unit">The figure's.</param>
/// <param name="Loss">The mean over a batch, given the model's output and the labels.</param>
/// <param name="Measure">A mean over a batch, given the same.</param>
/// <param name="ToScore">Turns that mean, over all the rows, into the figure.</param>
/// <param name="IsHigherBetter">Which way the figure improves.</param>
internal sealed record Goal(
    string Unit,
    Func<Tensor, Tensor, Tensor> Loss,
    Func<Tensor, Tensor, Tensor> Measure,
    Func<double, double> ToScore,
    bool IsHigherBetter
)
{
    private const int RowsAtOnce = 500;

    public static Goal Accuracy { get; } = new("%", CrossEntropy, ShareOfHits, share => 100 * share, IsHigherBetter: true);

    public static Goal Bits { get; } = new("bits", CrossEntropy, CrossEntropy, nats => nats / Math.Log(2), IsHigherBetter: false);

    public static Goal Rmse { get; } = new("RMSE", SquaredError, SquaredError, Math.Sqrt, IsHigherBetter: false);

    public double Score(Model model, Dataset rows)
    {
        using var notRecording = torch.no_grad();
        model.eval();
        double sum = 0;
        foreach (var batch in rows.Batches(RowsAtOnce))
        {
            using var scope = torch.NewDisposeScope();
            sum += batch.Labels.size(0) * Measure(model.call(batch.Features), batch.Labels).ToDouble();
        }

        return ToScore(sum / rows.Rows);
    }

    private static Tensor CrossEntropy(Tensor scores, Tensor labels) => cross_entropy(scores.flatten(0, -2), labels.flatten());

    private static Tensor ShareOfHits(Tensor scores, Tensor labels) => scores.argmax(-1).eq(labels).@float().mean();

    private static Tensor SquaredError(Tensor values, Tensor labels) => mse_loss(values, labels);
}
