namespace TorchAdmm;

/// <summary>A sum over rows, and how many they were.</summary>
internal readonly record struct RowMean(double Sum, double Rows)
{
    public double? Value => Rows > 0 ? Sum / Rows : null;

    public static RowMean Total(IEnumerable<RowMean> parts) => parts.Aggregate(default(RowMean), (sum, part) => sum + part);

    public static RowMean operator +(RowMean left, RowMean right) => new(left.Sum + right.Sum, left.Rows + right.Rows);
}

/// <summary>What one agent, or a stack of them, adds to a measurement.</summary>
internal sealed class MetricSums
{
    public const string TrainLoss = "train_loss";
    public const string TrainAccuracy = "train_accuracy";
    public const string TestLoss = "test_loss";
    public const string TestAccuracy = "test_accuracy";

    public static IReadOnlyList<string> Standard { get; } = [TrainLoss, TrainAccuracy, TestLoss, TestAccuracy];

    public int Rank { get; init; }

    /// <summary>Its term of the objective.</summary>
    public double Loss { get; set; }

    public OrderedDictionary<string, RowMean> Scores { get; } = [];

    public static void AddGradient(IEnumerable<Tensor> gradients, Span<double> sum)
    {
        foreach (var gradient in gradients)
        {
            double[] values = new double[gradient.numel()];
            (gradient.is_sparse ? gradient.to_dense() : gradient).Read(0, values);
            sum[..values.Length].AddScaled(1, values);
            sum = sum[values.Length..];
        }
    }

    public static List<MetricSums> FromBytes(byte[] bytes)
    {
        using var reader = new BinaryReader(new MemoryStream(bytes));
        List<MetricSums> all = [];
        while (reader.BaseStream.Position < bytes.Length)
        {
            all.Add(new() { Rank = reader.ReadInt32(), Loss = reader.ReadDouble() });
            for (int left = reader.ReadInt32(); left > 0; left--)
                all[^1].Add(reader.ReadString(), reader.ReadDouble(), reader.ReadDouble());
        }

        return all;
    }

    public void Add(string name, double sum, double rows) => Scores[name] = Scores.GetValueOrDefault(name) + new RowMean(sum, rows);

    public byte[] ToBytes()
    {
        using var bytes = new MemoryStream();
        using var writer = new BinaryWriter(bytes);
        writer.Write(Rank);
        writer.Write(Loss);
        writer.Write(Scores.Count);
        foreach (var (name, score) in Scores)
        {
            writer.Write(name);
            writer.Write(score.Sum);
            writer.Write(score.Rows);
        }

        return bytes.ToArray();
    }
}
