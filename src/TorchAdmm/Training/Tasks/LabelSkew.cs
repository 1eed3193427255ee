using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// BatchNorm takes out a batch's mean. Where a site holds only some of the classes, that is what tells them apart, and the averaged
/// model then does badly under any algorithm.
/// </summary>
internal static class LabelSkew
{
    private const int Buckets = 32;

    /// <summary>The share of an average agent's rows that would need another label for all agents to be alike, beyond chance.</summary>
    private const double Limit = 0.2;

    /// <summary>An agent's rows by class. It is empty if the model has no BatchNorm, so that nothing needless is shared.</summary>
    public static double[] Counts(torch.nn.Module model, Dataset shard)
    {
        if (!model.modules().Append(model).Any(module => module is BatchNorm1d or BatchNorm2d or BatchNorm3d))
            return [];
        double[] counts = new double[Buckets];
        foreach (double label in shard.LabelValues().Where(double.IsInteger))
            counts[(int)(label - Buckets * Math.Floor(label / Buckets)) % Buckets]++;
        return counts;
    }

    /// <summary>A user who keeps some tensors personal is taken to have seen to it.</summary>
    public static void Warn(AdmmOptions options, IEnumerable<double[]> countsOfAgent)
    {
        var agents = countsOfAgent.Where(counts => counts.Length == Buckets && counts.Sum() > 0).ToList();
        if (options.IsPersonal is not null || agents.Count < 2)
            return;

        double[] overall = [.. Enumerable.Range(0, Buckets).Select(label => agents.Average(counts => counts[label] / counts.Sum()))];
        double Distance(double[] counts) =>
            counts.Zip(overall, (count, share) => Math.Abs(count / counts.Sum() - share) - Math.Sqrt(share / counts.Sum())).Sum() / 2;
        if (agents.Average(Distance) > Limit)
            options.Log.BatchNormMeetsSkew();
    }
}
