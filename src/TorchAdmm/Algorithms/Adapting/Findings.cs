namespace TorchAdmm;

/// <summary>What an agent has measured of its run.</summary>
/// <param name="Persistence">The cosine between its gradients at two exchanges in a row.</param>
/// <param name="Agreement">The cosine between its gradient and a neighbour's.</param>
/// <param name="Noise">The share of a gradient that is new.</param>
/// <param name="Slowness">How long news waits to be sent, as a multiple of the usual.</param>
/// <param name="Normalises">Whether its optimizer divides a gradient by its typical size.</param>
internal readonly record struct Findings(double Persistence, double Agreement, double Noise, double Slowness, bool Normalises)
{
    /// <summary>Up to this, a higher ρ makes up for slow links.</summary>
    public const double BearableSlowness = 1.75;

    /// <summary>How many times slower than that the links are. It is 1 while they keep up.</summary>
    public double Overload => Math.Max(1, Slowness / BearableSlowness);
}
