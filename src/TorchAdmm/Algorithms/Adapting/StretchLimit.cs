using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Holds κ back where the learning rate is high for the size of the weights. Early gradients agree, so their mean is no shorter than
/// each, and the whole of κ would overwrite such a matrix within a few steps. A transformer does not recover from that.
/// </summary>
internal sealed class StretchLimit<T>(RuleSetup setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The longest stretched step as a share of a typical weight: at the start, and what it gains with each step.</summary>
    private const double FirstReach = 0.3,
        ReachGainedAStep = 1.0 / 400;

    /// <summary>A matrix's typical weight is estimated from so many.</summary>
    private const int EntriesDrawn = 256;

    /// <summary>A matrix that starts from zeros has nothing to overwrite.</summary>
    private readonly bool[] _beganAtZero = new bool[setup.Segments.Length];

    public void Start()
    {
        for (int segment = 0; segment < _beganAtZero.Length; segment++)
            _beganAtZero[segment] = TypicalWeight(segment) == 0;
    }

    /// <summary>Writes the share of κ that each segment gets. Vectors, such as biases, get the mean of the matrices'.</summary>
    public void ShareOut(int round, double kappa, double slowness, LocalWork[] work, Span<double> shares)
    {
        // Slow links hold back a sudden common movement by themselves, and fast ones do not.
        double reach = FirstReach * Math.Sqrt(Math.Min(1, slowness)) + ReachGainedAStep * round;

        double weightsWithheld = 0;
        double weightsInMatrices = 0;
        for (int segment = 0; segment < shares.Length; segment++)
        {
            if (!IsMatrix(segment))
                continue;
            shares[segment] = Math.Min(1, MostKappa(segment, reach, work[segment].TypicalStep) / kappa);
            weightsWithheld += (1 - shares[segment]) * setup.Segments[segment].Length;
            weightsInMatrices += setup.Segments[segment].Length;
        }

        for (int segment = 0; segment < shares.Length; segment++)
        {
            if (!IsMatrix(segment))
                shares[segment] = 1 - weightsWithheld / Math.Max(1, weightsInMatrices);
        }
    }

    public void Persist(StateArchive archive) => archive.Values(_beganAtZero.AsSpan());

    private bool IsMatrix(int segment) => setup.Layout.Matrices[segment].Rows > 1;

    /// <summary>At least 1, so that no step is shorter than the optimizer's own.</summary>
    private double MostKappa(int segment, double reach, double typicalStep) =>
        _beganAtZero[segment] || typicalStep == 0 ? double.PositiveInfinity : Math.Max(1, reach * TypicalWeight(segment) / typicalStep);

    /// <summary>The root of the mean square, over the same entries in every exchange and on every agent.</summary>
    private double TypicalWeight(int segment)
    {
        var weights = setup.Segments[segment].WeightsAs<T>();
        var random = RandomStream.For(seed: 0, Purpose.Survey, segment);
        int draws = Math.Min(EntriesDrawn, weights.Length);
        double squares = 0;
        for (int draw = 0; draw < draws; draw++)
        {
            double weight = double.CreateTruncating(weights[random.NextBelow(weights.Length)]);
            squares += weight * weight;
        }

        return Math.Sqrt(squares / Math.Max(1, draws));
    }
}
