namespace TorchAdmm;

/// <summary>A loss on any rows of a site, and the one place where its gradients are taken under privacy. Call it inside a dispose scope.</summary>
/// <param name="lossOf">From the rows' numbers to their mean loss, or to a vector of their losses.</param>
internal sealed class RowLosses(Func<long[], Tensor> lossOf)
{
    /// <summary>Null for an input on which the loss does not depend.</summary>
    public static Tensor?[] Gradients(Tensor total, IList<Tensor> inputs) =>
        total.requires_grad && inputs.Count > 0
            ? [.. torch.autograd.grad([total], inputs, allow_unused: true).Select(gradient => gradient.IsInvalid ? null : gradient)]
            : new Tensor?[inputs.Count];

    /// <summary>The same loss, with torch's generator seeded for each call.</summary>
    public RowLosses Seeded(Func<long> seed) =>
        new(rows =>
        {
            using var turn = new SeededRandomness(seed());
            return lossOf(rows);
        });

    /// <summary>The sum of these rows' losses.</summary>
    public Tensor Total(long[] rows)
    {
        using var recording = torch.enable_grad();
        var loss = lossOf(rows);
        if (loss.numel() == 1)
            return loss.sum() * rows.Length;
        return loss.shape.SequenceEqual([rows.Length])
            ? loss.sum()
            : throw new InvalidOperationException(
                $"The loss of {rows.Length} rows has the shape [{string.Join(',', loss.shape)}]. Return their mean, or one number for each row."
            );
    }
}
