namespace TorchAdmm;

/// <summary>One agent's data and loss, as far as the loop needs to know them.</summary>
internal abstract class LocalTask : IDisposable
{
    /// <summary>The training rows, or 0 if nobody can tell.</summary>
    public abstract double Rows { get; }

    /// <summary>What the agent counts for under weighting by rows.</summary>
    public abstract double Mass { get; }

    public abstract string LossName { get; }

    /// <summary>The training data, if it is in memory, by which a checkpoint knows it.</summary>
    public virtual IEnumerable<Tensor> Tensors => [];

    /// <summary>Whether code of the user's runs in a measurement, and might draw random numbers.</summary>
    public virtual bool IsCustom => true;

    public virtual double Curvature(TrainingOptions options) => 0;

    public virtual double[] LabelCounts(torch.nn.Module model) => [];

    /// <summary>Readies the data for a model's type and device.</summary>
    public virtual void Suit(Tensor parameter) { }

    /// <summary>The loss on a round's batch. Rounds come in rising order, but for a tolerant agent's jumps.</summary>
    public abstract Tensor LossOf(torch.nn.Module model, int round);

    /// <summary>Adds the weighted training loss and the scores to the tally, and leaves that loss's gradient in the model.</summary>
    public abstract void Measure(torch.nn.Module model, double weight, Tally tally);

    /// <summary>Adds the scores on the test data, if there is any.</summary>
    public abstract void Score(torch.nn.Module model, Tally tally);

    public abstract void Dispose();
}
