namespace TorchAdmm;

/// <summary>How the shared model does on some of one agent's training rows.</summary>
/// <param name="Rank">The agent.</param>
/// <param name="Rows">How many were read.</param>
/// <param name="Correlation">Of the model's outputs with the labels, or 0 if either never varies. The mix of classes does not change its sign.</param>
/// <param name="Classes">By their numbers. Empty unless the labels are classes.</param>
/// <param name="Values">Zeros unless the model predicts the labels' values.</param>
internal sealed record SiteFit(int Rank, int Rows, double Correlation, Dictionary<long, ClassErrors> Classes, ValueErrors Values)
{
    /// <summary>The share of the rows that get the wrong class.</summary>
    public double ErrorRate => Classes.Values.Sum(errors => errors.Wrong) / (double)Rows;

    /// <summary>Null if the outputs are not one row of numbers for each label.</summary>
    public static SiteFit? Of(int rank, Tensor outputs, Tensor labels, Objective objective)
    {
        using var scope = torch.NewDisposeScope();
        long rows = labels.size(0);
        outputs = outputs.cpu().to(ScalarType.Float64);
        labels = labels.cpu();
        var hits = Accuracy.Hits(outputs, labels, objective);
        if (outputs.dim() == 0 || outputs.size(0) != rows || (hits is null && outputs.numel() != labels.numel()))
            return null;

        outputs = outputs.reshape(rows, -1);
        var targets =
            outputs.numel() == labels.numel()
                ? labels.reshape(rows, -1).to(ScalarType.Float64)
                : labels.reshape(rows, 1).eq(torch.arange(outputs.size(1))).to(ScalarType.Float64);
        bool predictsValues = hits is null && objective.Rows?.Targets == Targets.Values;
        return new(
            rank,
            (int)rows,
            CorrelationOf(outputs, targets),
            hits is null ? [] : ErrorsByClass(labels, hits),
            predictsValues ? ValueErrors.Of(outputs, targets) : default
        );
    }

    public static List<SiteFit> FromBytes(byte[] bytes)
    {
        using var stream = new MemoryStream(bytes);
        var archive = new StateArchive(stream, restoring: true);
        List<SiteFit> all = [];
        while (stream.Position < bytes.Length)
            all.Add(new SiteFit(0, 0, 0, [], default).Exchange(archive));
        return all;
    }

    public byte[] ToBytes()
    {
        using var stream = new MemoryStream();
        Exchange(new(stream, restoring: false));
        return stream.ToArray();
    }

    private static double CorrelationOf(Tensor outputs, Tensor targets)
    {
        var left = outputs - outputs.mean([0]);
        var right = targets - targets.mean([0]);
        double correlation = ((left * right).sum() / (left.square().sum() * right.square().sum()).sqrt()).ToDouble();
        return double.IsFinite(correlation) ? correlation : 0;
    }

    private static Dictionary<long, ClassErrors> ErrorsByClass(Tensor labels, Tensor hits)
    {
        long[] classes = [.. labels.to(ScalarType.Int64).contiguous().Elements<long>()];
        long[] areRight = [.. hits.to(ScalarType.Int64).contiguous().Elements<long>()];
        return classes
            .Zip(areRight)
            .GroupBy(row => row.First, row => row.Second)
            .ToDictionary(rows => rows.Key, rows => new ClassErrors((ushort)rows.Count(), (ushort)rows.Count(isRight => isRight == 0)));
    }

    private SiteFit Exchange(StateArchive archive) =>
        new(
            archive.Exchange(Rank),
            archive.Exchange(Rows),
            archive.Exchange(Correlation),
            archive.Entries(Classes, archive.Exchange, archive.Exchange).ToDictionary(),
            archive.Exchange(Values)
        );
}

internal readonly record struct ClassErrors(ushort Rows, ushort Wrong);

/// <param name="Square">The mean square of the errors.</param>
/// <param name="Offset">Their mean.</param>
/// <param name="LabelVariance">That of the labels.</param>
internal readonly record struct ValueErrors(double Square, double Offset, double LabelVariance)
{
    public static ValueErrors Of(Tensor outputs, Tensor targets)
    {
        var errors = outputs - targets;
        return new(errors.square().mean().ToDouble(), errors.mean().ToDouble(), (targets - targets.mean([0])).square().mean().ToDouble());
    }
}
