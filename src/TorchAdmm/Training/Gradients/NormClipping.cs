namespace TorchAdmm;

/// <summary>Scales a gradient down to a norm. The limit is on that of the agent's own loss, so its weight in the objective still counts.</summary>
internal sealed class NormClipping(double longest) : IGradientTransform
{
    public void Apply(IReadOnlyList<Tensor> gradients, double weight)
    {
        double factor = weight * longest / Math.Sqrt(gradients.Sum(SumOfSquares));

        // A gradient that is not finite stays so, for the step to report.
        if (factor is not (> 0 and < 1))
            return;
        foreach (var gradient in gradients)
            gradient.mul_(factor);
    }

    private static double SumOfSquares(Tensor gradient) =>
        (gradient.is_sparse ? gradient.to_dense() : gradient).@double().square().sum().ToDouble();
}
