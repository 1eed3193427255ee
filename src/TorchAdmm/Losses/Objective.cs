namespace TorchAdmm;

/// <summary>A loss taken apart, so that a simulation can measure it without its penalties and batch it across agents.</summary>
/// <param name="Fit">The loss without penalties.</param>
/// <param name="Rows">The same row by row, if it is one of ours.</param>
/// <param name="Penalties">What is added.</param>
internal sealed record Objective(LocalLoss Fit, RowLoss? Rows, Penalty[] Penalties)
{
    public string Name => string.Join(" + ", Penalties.Select(penalty => penalty.Name).Prepend(Rows?.Name ?? "custom"));

    public static Objective Of(LocalLoss loss)
    {
        ArgumentNullException.ThrowIfNull(loss);
        return loss.Target as Objective ?? new(loss, null, []);
    }

    public static Tensor RequireSingle(Tensor? loss) =>
        loss?.numel() == 1
            ? loss
            : throw new InvalidOperationException($"A loss must be a single number, but this one has {loss?.numel() ?? 0}. Take its mean.");

    public Objective With(Penalty penalty)
    {
        Require.AtLeast(penalty.Weight, 0, "The penalty's weight");
        return this with { Penalties = [.. Penalties, penalty] };
    }

    public Tensor Evaluate(Model model, Batch batch)
    {
        using var scope = torch.NewDisposeScope();
        var loss = RequireSingle(Fit(model, batch));
        foreach (var penalty in Penalties)
        {
            foreach (var parameter in model.parameters().Where(parameter => parameter.requires_grad))
                loss = penalty.AddTo(loss, penalty.Terms(parameter).sum());
        }

        return scope.Contains(loss) ? loss.MoveToOuterDisposeScope() : loss;
    }
}

/// <summary>weight · Σ x², or weight · Σ x² / (1 + x²) if bounded.</summary>
internal sealed record Penalty(double Weight, bool Bounded)
{
    public string Name => FormattableString.Invariant($"{(Bounded ? "nonconvex" : "l2")}:{Weight}");

    public Tensor Terms(Tensor parameter)
    {
        var square = parameter * parameter;
        return Bounded ? square / (square + torch.ones_like(square)) : square;
    }

    public Tensor AddTo(Tensor loss, Tensor sumOfTerms)
    {
        using var weight = Weight.ToScalar();
        return loss.add(sumOfTerms, weight);
    }
}
