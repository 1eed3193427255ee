namespace TorchAdmm;

/// <summary>A sum over rows, and how many they were.</summary>
internal struct RowMean
{
    public double Sum,
        Rows;

    public readonly double? Value => Rows > 0 ? Sum / Rows : null;

    public void Add(double sum, double rows) => (Sum, Rows) = (Sum + sum, Rows + rows);
}

/// <summary>What some agents add to a measurement.</summary>
internal sealed class Tally(int parameters)
{
    public double Loss;
    public RowMean Train,
        TestLoss,
        TestHits;

    public double[] Gradient { get; } = new double[parameters];

    public void AddGradient(IEnumerable<Tensor> gradients)
    {
        int offset = 0;
        foreach (var gradient in gradients)
        {
            double[] values = new double[gradient.numel()];
            (gradient.is_sparse ? gradient.to_dense() : gradient).Read(0, values);
            Gradient.AsSpan(offset, values.Length).AddScaled(1, values);
            offset += values.Length;
        }
    }

    /// <summary>Moves another's sums into this one.</summary>
    public void Take(Tally other)
    {
        Loss += other.Loss;
        Train.Add(other.Train.Sum, other.Train.Rows);
        Gradient.AsSpan().AddScaled(1, other.Gradient);
        (other.Loss, other.Train) = (0, default);
        Array.Clear(other.Gradient);
    }
}
