namespace TorchAdmm;

/// <summary>Takes one backward pass for each row. It is slow, and right for any model.</summary>
internal sealed class RowByRowClipper(TrainableParameters parameters) : IRowClipper
{
    public void Add(RowLosses losses, long[] rows, double clipNorm, GradientSum sum)
    {
        foreach (long row in rows)
        {
            using var scope = torch.NewDisposeScope();
            var gradients = RowLosses.Gradients(losses.Total([row]), parameters.Tensors);
            Tensor?[] dense = [.. gradients.Select(gradient => gradient?.is_sparse == true ? gradient.to_dense() : gradient)];
            double norm = Math.Sqrt(dense.OfType<Tensor>().Sum(gradient => Math.Pow(gradient.norm().ToDouble(), 2)));
            if (!double.IsFinite(norm))
            {
                sum.RowsLeftOut++;
                continue;
            }

            foreach (var (index, gradient) in dense.Index().Where(entry => entry.Item is not null))
                sum[index].add_(gradient!, Math.Min(1, clipNorm / norm));
        }
    }
}
