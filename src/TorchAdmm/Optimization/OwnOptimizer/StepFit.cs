using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// A running least-squares fit of an optimizer's step to its previous step, the gradient, the previous gradient and the weight.
/// SGD with any kind of momentum and weight decay fits it exactly. An optimizer that normalises does not.
/// </summary>
internal struct StepFit
{
    /// <summary>The places of the quantities. The step comes last.</summary>
    private const int LastStep = 0,
        Gradient = 1,
        Weight = 3,
        Step = 4,
        Size = 5;

    /// <summary>Sums of the products of every two quantities.</summary>
    private Products _sums;

    /// <summary>The factor of the previous step, once the gradient and any weight decay are accounted for.</summary>
    public readonly double Momentum
    {
        get
        {
            var sums = _sums;
            Eliminate(ref sums, Gradient);
            Eliminate(ref sums, Weight);

            // If those two explain the previous step as well, all that is left of it is rounding.
            double left = sums[LastStep * Size + LastStep];
            return left > 1e-6 * _sums[LastStep * Size + LastStep] ? Math.Clamp(sums[LastStep * Size + Step] / left, 0, 0.95) : 0;
        }
    }

    /// <summary>Whether the steps go up the gradient.</summary>
    public readonly bool Climbs
    {
        get
        {
            var sums = _sums;
            Eliminate(ref sums, LastStep);
            return sums[Gradient * Size + Step] > 0;
        }
    }

    /// <summary>Whether the fit explains nearly all that the previous step does not. The weights' rounding is allowed for.</summary>
    public readonly bool IsLinear
    {
        get
        {
            var sums = _sums;
            double whole = sums[^1];
            Eliminate(ref sums, LastStep);
            double news = sums[^1];
            for (int quantity = Gradient; quantity < Step; quantity++)
                Eliminate(ref sums, quantity);
            return sums[^1] <= 0.02 * news + 1e-4 * whole;
        }
    }

    public void Fade(double memory)
    {
        foreach (ref double sum in _sums)
            sum *= memory;
    }

    /// <summary>Takes in one weight. The first four are each multiplied by the learning rate of this step.</summary>
    [MethodImpl(Kernel.Hot)]
    public void Add(double lastStep, double gradient, double lastGradient, double weight, double step)
    {
        ReadOnlySpan<double> quantities = [lastStep, gradient, lastGradient, weight, step];
        for (int row = 0; row < Size; row++)
        {
            for (int column = 0; column < Size; column++)
                _sums[row * Size + column] += quantities[row] * quantities[column];
        }
    }

    /// <summary>Leaves the sums of what remains of the other quantities once this one has explained all that it can.</summary>
    private static void Eliminate(ref Products sums, int quantity)
    {
        var before = sums;
        double pivot = before[quantity * Size + quantity];
        if (!(pivot > 0))
            return;
        for (int row = 0; row < Size; row++)
        {
            for (int column = 0; column < Size; column++)
                sums[row * Size + column] -= before[row * Size + quantity] / pivot * before[quantity * Size + column];
        }
    }

    [InlineArray(Size * Size)]
    private struct Products
    {
        private double _first;
    }
}
