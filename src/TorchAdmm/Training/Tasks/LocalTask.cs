namespace TorchAdmm;

/// <summary>One agent's data and loss, as far as the loop needs to know them.</summary>
internal abstract class LocalTask : IDisposable
{
    /// <summary>The training rows, or 0 if nobody can tell.</summary>
    public abstract double Rows { get; }

    /// <summary>What the agent counts for under weighting by rows.</summary>
    public abstract double Mass { get; }

    public abstract string LossName { get; }

    /// <summary>The training rows, if they are in memory.</summary>
    public virtual Dataset? Data => null;

    /// <summary>Whether code of the user's runs in a measurement, and might draw random numbers.</summary>
    public virtual bool IsCustom => true;

    /// <summary>How many parts of the test data can be scored at once. It is fixed, so that no sum depends on the threads.</summary>
    public virtual int ScoredParts => 1;

    public virtual double Curvature(torch.nn.Module model, TrainingOptions options) => 0;

    public virtual double[] LabelCounts(torch.nn.Module model) => [];

    /// <summary>Readies the data for a model's type and device.</summary>
    public virtual void Suit(torch.nn.Module model) { }

    /// <summary>The loss on a round's batch. Rounds come in rising order, but for a tolerant agent's jumps.</summary>
    public abstract Tensor LossOf(torch.nn.Module model, int round);

    /// <summary>For privacy: how many rows <see cref="LossOfRows"/> can be asked for.</summary>
    public abstract int CountRows();

    /// <summary>For privacy: the mean loss of some rows without any <see cref="Penalty"/>, or the loss of each.</summary>
    public abstract Tensor LossOfRows(torch.nn.Module model, long[] rows);

    /// <summary>The part of the loss that is known not to depend on the rows, if there is one.</summary>
    public virtual Tensor? Penalty(torch.nn.Module model) => null;

    /// <summary>
    /// Adds the weighted training loss and the scores to the sums, from so many batches' worth of rows. Without a number it reads them
    /// all, and leaves that loss's gradient in the model.
    /// </summary>
    public abstract void Measure(torch.nn.Module model, double weight, MetricSums sums, int? batches);

    /// <summary>Adds the scores on the test data, if there is any, or on one of its <see cref="ScoredParts"/>.</summary>
    public abstract void Score(torch.nn.Module model, MetricSums sums, int? part);

    public abstract Validation Validate(torch.nn.Module model);

    /// <summary>How a model does on some of the training rows, or null if their labels or the model's outputs are not known.</summary>
    public virtual SiteFit? Fit(torch.nn.Module model, int rank) => null;

    public abstract void Dispose();
}

/// <summary>A model's losses at one agent, without penalties and on the same rows every time.</summary>
/// <param name="Parts">On each of some parts of the validation rows.</param>
/// <param name="Training">On about as many training rows.</param>
internal sealed record Validation(RowMean[] Parts, RowMean Training);
