namespace TorchAdmm;

/// <summary>
/// The distribution of a privacy loss, which is ln(P / Q) at an outcome drawn from P, where P and Q are the outputs with and without one
/// row. It lives on a grid, and is never more favourable than the true one. Its tensors belong to the caller's dispose scope.
/// </summary>
/// <param name="Step">The distance between two points of the grid.</param>
/// <param name="First">The lowest point, in steps from 0.</param>
/// <param name="Masses">The probability of each point from that on.</param>
/// <param name="Infinite">The probability of a loss without bound.</param>
internal sealed record LossDistribution(double Step, long First, Tensor Masses, double Infinite)
{
    private Tensor Losses => Points(First, Masses.numel(), Step);

    /// <summary>The loss of one use where it is lowest and highest, but for outcomes beyond so many deviations.</summary>
    public static (double Lowest, double Highest) Reach(Release release, double deviations)
    {
        double noise = release.Noise;
        double LossAt(double outcome)
        {
            double ifSampled = Math.Log(release.SampleRate) + (2 * outcome - 1) / (2 * noise * noise);
            double ifNot = Math.Log(1 - release.SampleRate);
            return Math.Max(ifSampled, ifNot) + double.LogP1(Math.Exp(-Math.Abs(ifSampled - ifNot)));
        }

        return (LossAt(-deviations * noise), LossAt(1 + deviations * noise));
    }

    /// <summary>One use, seen from the table that has the row, and from the table that lacks it. A guarantee must hold for both.</summary>
    public static (LossDistribution WithRow, LossDistribution WithoutRow) OfOneUse(Release release, double step, double deviations)
    {
        var (lowest, highest) = Reach(release, deviations);
        long first = (long)Math.Floor(lowest / step);
        long last = (long)Math.Ceiling(highest / step);
        var losses = Points(first, last - first + 1, step);

        // The outcome at which the loss reaches each point. Below ln(1 − q) there is none, and the logarithm makes that −∞.
        var (noise, rate, _) = release;
        var excess = (1 - (Math.Log(1 - rate) - losses).exp()).clamp_min(0);
        var outcomes = noise * noise * (losses + excess.log() - Math.Log(rate)) + 0.5;

        var without = NormalMasses(outcomes / noise);
        var with = (1 - rate) * without + rate * NormalMasses((outcomes - 1) / noise);
        return (ConnectTheDots(step, first, with, without), ConnectTheDots(step, -last, without.flip(0), with.flip(0)));
    }

    /// <summary>The points between which a sum of independent losses lies, but for a probability at each end. It is Chernoff's bound.</summary>
    /// <param name="parts">The losses, on one grid, and how often each is in the sum.</param>
    /// <param name="spread">Roughly the sum's deviation.</param>
    /// <param name="tail">That probability.</param>
    public static (long First, long Last) Window(IReadOnlyList<(LossDistribution Loss, int Times)> parts, double spread, double tail)
    {
        var terms = parts.Select(part => (Logarithms: part.Loss.Masses.log(), part.Loss.Losses, part.Times)).ToList();
        double Bound(double tilt)
        {
            using var scope = torch.NewDisposeScope();
            double logMoment = terms.Sum(term => term.Times * term.Logarithms.add(term.Losses, tilt).logsumexp(0).ToDouble());
            return (logMoment - Math.Log(tail)) / tilt;
        }

        double[] tilts = [.. new[] { 1.0 / 128, 1.0 / 32, 1.0 / 8, 0.5, 2, 6 }.Select(tilt => tilt / spread)];
        double step = parts[0].Loss.Step;
        return ((long)Math.Floor(tilts.Max(tilt => Bound(-tilt)) / step), (long)Math.Ceiling(tilts.Min(Bound) / step));
    }

    /// <summary>
    /// The sum of independent losses, by Fourier transforms. What lies below the window wraps round to its top, which overstates the loss.
    /// What lies above it is counted as infinite.
    /// </summary>
    public static LossDistribution Sum(IReadOnlyList<(LossDistribution Loss, int Times)> parts, (long First, long Last) window, double tail)
    {
        long length = (long)System.Numerics.BitOperations.RoundUpToPowerOf2((ulong)(window.Last - window.First + 2));
        var spectrum = parts
            .Select(part => torch.fft.rfft(part.Loss.Wrapped(length)).pow(part.Times))
            .Aggregate((left, right) => left * right);
        var masses = torch.fft.irfft(spectrum, length).roll(-window.First % length, 0).clamp_min(0);
        return new(parts[0].Loss.Step, window.First, masses, tail + parts.Sum(part => part.Times * part.Loss.Infinite));
    }

    /// <summary>The least ε at which δ(ε) = E[max(0, 1 − exp(ε − loss))] is no more than the given one.</summary>
    public double Epsilon(double delta)
    {
        var masses = Masses.Elements<double>();
        double decay = Math.Exp(-Step);

        // Of the losses above the point: their probability, and the same with each weighed by exp(point − loss).
        double above = Infinite;
        double weighed = 0;
        for (int point = masses.Length - 1; point >= 0; point--)
        {
            if (above - weighed > delta)
                return Math.Max(0, (First + point) * Step + Math.Log((above - delta) / weighed));
            above += masses[point];
            weighed = (weighed + masses[point]) * decay;
        }

        return Math.Max(0, First * Step);
    }

    private static Tensor Points(long first, long count, double step) => torch.arange(first, first + count, ScalarType.Float64) * step;

    /// <summary>The standard normal probabilities below, between and above some rising edges. Each tail keeps its own precision.</summary>
    private static Tensor NormalMasses(Tensor edges)
    {
        var infinity = torch.tensor([double.PositiveInfinity], ScalarType.Float64);
        var all = torch.cat([-infinity, edges, infinity]) / Math.Sqrt(2);
        var fromBelow = (-all).erfc().diff() / 2;
        var fromAbove = -all.erfc().diff() / 2;
        return fromAbove.where(all[..^1].gt(0), fromBelow).clamp_min(0);
    }

    /// <summary>
    /// Moves the probability between two points to those points, in the shares that keep its mass under both P and Q (Doroshenko et al., 2022).
    /// Unlike rounding up, that adds no bias to grow with the steps.
    /// </summary>
    private static LossDistribution ConnectTheDots(double step, long first, Tensor p, Tensor q)
    {
        var between = p[1..^1];
        var lowerPoints = Points(first, between.numel(), step);
        var up = ((between - (lowerPoints + q[1..^1].log()).exp()) / (1 - Math.Exp(-step))).clamp_min(0).minimum(between);
        var masses = torch.cat([p[..1], up]) + torch.cat([between - up, torch.zeros_like(p[..1])]);
        return new(step, first, masses, Infinite: p[-1].ToDouble());
    }

    private Tensor Wrapped(long length) =>
        torch.zeros([length], ScalarType.Float64).scatter_add(0, torch.arange(First, First + Masses.numel()).remainder(length), Masses);
}
