using System.Numerics.Tensors;
using System.Runtime.InteropServices;

namespace TorchAdmm.Tables;

/// <summary>A classifier's hits and confusions. The trivial model always gives the commonest class of these rows.</summary>
internal sealed class ClassScorecard : Scorecard
{
    public int Classes { get; init; }

    /// <summary>The rows of each actual class × <see cref="Classes"/> + predicted class.</summary>
    public Dictionary<int, long> Confusion { get; init; } = [];

    /// <summary>With two classes, the rows of each 2 × rank of their margin + actual class. Margins within 1/4,000 share a rank.</summary>
    public Dictionary<int, long> Ranking { get; init; } = [];

    public override long Rows => Confusion.Values.Sum();

    public long Count(int actual, int predicted) => Confusion.GetValueOrDefault(actual * Classes + predicted);

    /// <summary>Each class's rows, and the share of them that were recognised.</summary>
    public (long Rows, double Recall)[] ByClass()
    {
        long[] rows = new long[Classes];
        foreach (var (cell, count) in Confusion)
            rows[cell / Classes] += count;
        return [.. rows.Select((count, actual) => (count, (double)Count(actual, actual) / count))];
    }

    public override IEnumerable<Score> Scores()
    {
        var present = Array.FindAll(ByClass(), entry => entry.Rows > 0);
        double hits = Enumerable.Range(0, Classes).Sum(actual => Count(actual, actual));
        yield return new("accuracy", "Accuracy", hits / Rows, (double)present.Max(entry => entry.Rows) / Rows, IsShare: true);
        yield return new("balanced_accuracy", "Balanced", present.Average(entry => entry.Recall), 1.0 / present.Length, IsShare: true);
        if (Classes == 2)
            yield return new("auc", "AUC", AreaUnderCurve(), 0.5);
    }

    protected override void Add(TableSchema schema, ReadOnlySpan<double> outputs, double label)
    {
        double margin = outputs.Length == 1 ? outputs[0] : outputs[1] - outputs[0];
        Increase(Confusion, (int)label * Classes + (Classes == 2 ? (margin > 0 ? 1 : 0) : TensorPrimitives.IndexOfMax(outputs)), 1);
        if (Classes == 2)
            Increase(Ranking, 2 * (margin < 0 ? -1 : 1) * (BitConverter.SingleToInt32Bits(MathF.Abs((float)margin)) >> 11) + (int)label, 1);
    }

    protected override void Add(Scorecard other)
    {
        foreach (var (cell, count) in ((ClassScorecard)other).Confusion)
            Increase(Confusion, cell, count);
        foreach (var (cell, count) in ((ClassScorecard)other).Ranking)
            Increase(Ranking, cell, count);
    }

    private static void Increase(Dictionary<int, long> counts, int cell, long by) =>
        CollectionsMarshal.GetValueRefOrAddDefault(counts, cell, out _) += by;

    // The chance that a row of the second class outranks one of the first, with ties counting half.
    private double AreaUnderCurve()
    {
        double wins = 0;
        double negatives = 0;
        double positives = 0;
        foreach (int rank in Ranking.Keys.Select(cell => cell >> 1).Distinct().Order())
        {
            var negative = Ranking.GetValueOrDefault(2 * rank);
            var positive = Ranking.GetValueOrDefault(2 * rank + 1);
            wins = wins + positive * (negatives + negative / 2.0);
            negatives += negative;
            positives += positive;
        }

        return wins / (negatives * positives);
    }
}
