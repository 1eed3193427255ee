namespace TorchAdmm;

/// <summary>The loss of a round's batch, as a weighted sum of terms that nobody needs to add up.</summary>
/// <param name="Terms">The terms.</param>
/// <param name="Weights">One of the same shape for each, or null for a single number that counts once.</param>
internal readonly record struct LossTerms(IList<Tensor> Terms, IList<Tensor>? Weights = null);

/// <summary>One agent, or several whose gradients come from one pass.</summary>
internal interface ILossSource
{
    IReadOnlyList<Replica> Replicas { get; }

    /// <summary>Clears their gradients, runs the forward pass on a round's batches, and tells each its own loss.</summary>
    LossTerms Forward(int round);
}

/// <summary>The one place where the library turns a loss into a gradient.</summary>
internal sealed class BatchGradient(TrainingOptions options)
{
    private readonly IGradientTransform[] _transforms = [.. TransformsOf(options)];

    /// <summary>For a measurement: adds a loss's gradient to those of the parameters. It is never trained on, so nothing transforms it.</summary>
    public static void AddForMeasuring(Tensor loss)
    {
        if (loss.requires_grad)
            loss.backward();
    }

    /// <summary>The same, for tensors whose own gradients must stay as they are.</summary>
    public static IList<Tensor> ForMeasuring(Tensor loss, IList<Tensor> inputs) => torch.autograd.grad([loss], inputs);

    /// <summary>Leaves the gradient that each agent is to train on in its parameters.</summary>
    public void Compute(ILossSource source, int round)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        if (source is Replica { Private: not null } alone)
            ComputePrivately(alone, round);
        else
            Backward(source.Forward(round));

        foreach (var transform in _transforms)
        {
            foreach (var replica in source.Replicas)
                transform.Apply(replica.Gradients(), replica.Weight);
        }
    }

    private static void Backward(LossTerms loss)
    {
        if (loss.Weights is null)
            loss.Terms[0].backward();
        else
            torch.autograd.backward(loss.Terms, loss.Weights);
    }

    // A penalty does not depend on the rows, so it is neither clipped nor paid for.
    private static void ComputePrivately(Replica replica, int round)
    {
        replica.Private!.Compute(round);
        if (replica.Task.Penalty(replica.Model) is { } penalty)
            Backward(new([penalty * replica.Weight]));
    }

    /// <summary>In the order in which they apply.</summary>
    private static IEnumerable<IGradientTransform> TransformsOf(TrainingOptions options)
    {
        if (options.MaxGradientNorm is { } longest)
            yield return new NormClipping(longest);
    }
}
