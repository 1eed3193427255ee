namespace TorchAdmm;

/// <summary>Changes an agent's gradient before its optimizer, its rule or any other agent sees it.</summary>
internal interface IGradientTransform
{
    /// <summary>It is called inside a dispose scope, and for several agents at once.</summary>
    /// <param name="gradients">Those of the parameters that have one, to be changed in place.</param>
    /// <param name="weight">What the agent's loss was multiplied by.</param>
    void Apply(IReadOnlyList<Tensor> gradients, double weight);
}
