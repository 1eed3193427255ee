namespace TorchAdmm;

internal static class Accuracy
{
    /// <summary>Which rows are classified correctly, or null if these outputs and labels are no classification.</summary>
    public static Tensor? Hits(Tensor output, Tensor labels, Objective objective)
    {
        long rows = labels.size(0);
        var targets = objective.Rows?.Targets;
        bool areClasses = !labels.is_floating_point() || targets is Targets.Signs or Targets.Classes;
        if (!areClasses || labels.numel() != rows || output.dim() is not (1 or 2) || output.size(0) != rows)
            return null;

        labels = labels.reshape(rows);
        if (output.numel() > rows)
            return output.argmax(1).eq(labels);
        bool isBinary = targets is Targets.Signs || (targets is null && labels.to(ScalarType.Int64).abs().max().ToDouble() <= 1);
        return isBinary ? output.reshape(rows).gt(0).eq(labels.gt(0)) : null;
    }
}
