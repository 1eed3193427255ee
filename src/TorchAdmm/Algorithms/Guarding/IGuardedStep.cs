namespace TorchAdmm;

/// <summary>What an agent's own data have done since the last exchange.</summary>
/// <param name="Length">How far they move its weights, at the highest learning rate so far.</param>
/// <param name="Pull">The norm of its gradient.</param>
/// <param name="IsNormalised">Whether its optimizer takes steps of about one length, whatever the pull.</param>
internal readonly record struct OwnStep(double Length, double Pull, bool IsNormalised);

/// <summary>A rule's step, as a <see cref="StepGuard"/> sees it.</summary>
internal interface IGuardedStep
{
    /// <summary>The step that an exchange is about to take in.</summary>
    OwnStep Measure(int exchange);

    /// <summary>Multiplies that step by a factor below 1.</summary>
    /// <param name="factor">The whole factor.</param>
    /// <param name="ofPull">The part of it that a gradient larger than the others' accounts for. The rest is the learning rate's.</param>
    void Shorten(double factor, double ofPull);

    /// <summary>The norm of the weights before that step. It takes a pass over them.</summary>
    double MeasureWeights();
}
