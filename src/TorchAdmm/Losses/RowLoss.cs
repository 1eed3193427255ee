namespace TorchAdmm;

/// <summary>The form in which a loss wants its labels.</summary>
internal enum Targets
{
    Signs,
    Classes,
    Values,
}

/// <summary>A loss as one number a row.</summary>
/// <param name="Name">Its name on the command line.</param>
/// <param name="Targets">The form of its labels.</param>
/// <param name="PerRow">From outputs of shape [rows, columns] and prepared labels to a vector.</param>
internal sealed record RowLoss(string Name, Targets Targets, Func<Tensor, Tensor, Tensor> PerRow)
{
    public static Tensor SumOfColumns(Tensor matrix) => matrix.size(1) == 1 ? matrix.squeeze(1) : matrix.sum(dim: 1);

    /// <summary>Row weights that add up to 1, or to 0 if no row counts.</summary>
    public static Tensor Normalise(Tensor weights) => weights / weights.sum(dim: -1, keepdim: true).clamp_min(1e-30);

    public Tensor Mean(Tensor output, Batch batch) =>
        batch.Weights is null
            ? Terms(output, batch.Labels).mean()
            : (OfEachRow(output, batch.Labels) * Normalise(batch.Weights.to(output.dtype))).sum();

    public Tensor OfEachRow(Tensor output, Tensor labels) => Terms(output, labels).reshape(labels.size(0), -1).mean([1]);

    /// <summary>Puts labels in the form that <see cref="PerRow"/> takes. Shapes are matched exactly, never by broadcasting.</summary>
    public Tensor Prepare(Tensor labels, Tensor output)
    {
        long rows = output.size(0);
        long columns = output.size(1);
        if (Targets == Targets.Classes && columns == 1)
            throw new ArgumentException(
                "Cross-entropy needs one output a class, and the model has a single output. Use the logistic loss."
            );

        if (labels.numel() == output.numel())
        {
            var shaped = labels.reshape(rows, columns).to(output.dtype);
            if (Targets != Targets.Signs)
                return shaped;
            if (!shaped.abs().eq(shaped.square()).all().item<bool>())
                throw new ArgumentException(
                    $"With one output, the {Name} loss needs labels of 1 and either 0 or -1. For more classes, give the model one output each."
                );
            return shaped.gt(0).to(output.dtype).mul(2).sub(1);
        }

        if (labels.numel() != rows || (labels.is_floating_point() && !labels.eq(labels.round()).all().item<bool>()))
            throw new ArgumentException(
                $"The model gives {columns} outputs a row, which does not fit labels of shape [{string.Join(',', labels.shape)}]. Match the two."
            );

        var classes = labels.reshape(rows).to(ScalarType.Int64);
        if (classes.min().item<long>() < 0 || classes.max().item<long>() >= columns)
            throw new ArgumentException(
                $"The model has {columns} outputs, so labels must be from 0 to {columns - 1}. Give it one output a class."
            );
        return Targets switch
        {
            Targets.Classes => classes,
            Targets.Values => torch.nn.functional.one_hot(classes, columns).to(output.dtype),
            _ => torch.nn.functional.one_hot(classes, columns).to(output.dtype).mul(2).sub(1),
        };
    }

    /// <summary>One for each row, or for each position of each row where those are sequences.</summary>
    private Tensor Terms(Tensor output, Tensor labels)
    {
        output =
            output.dim() == 2 ? output
            : output.dim() > 2 && Targets == Targets.Classes ? output.flatten(0, -2)
            : output.reshape(labels.size(0), -1);
        return PerRow(output, Prepare(labels, output));
    }
}
