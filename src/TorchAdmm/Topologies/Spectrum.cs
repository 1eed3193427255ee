namespace TorchAdmm;

/// <summary>The spectral gap by Lanczos iteration, whose cost follows the edges and not the cube of the agents.</summary>
internal static class Spectrum
{
    private const int MaxSteps = 3000;

    /// <summary>The smallest eigenvalue of I − W apart from the constant vector's zero.</summary>
    public static double Gap(Topology topology)
    {
        int n = topology.Agents;
        if (n == 1)
            return 1;

        var random = RandomStream.For(0, Purpose.Topology);
        double[] current = [.. Enumerable.Range(0, n).Select(_ => random.NextUnit())];
        double[] previous = new double[n];
        List<(double Diagonal, double Beside)> tridiagonal = [];
        CentreAndNormalise(current);
        double beside = 0;
        while (tridiagonal.Count < Math.Min(n - 1, MaxSteps))
        {
            double[] next = Laplacian(topology, current);
            double diagonal = Dot(next, current);
            tridiagonal.Add((diagonal, beside));
            next.AsSpan().AddScaled(-diagonal, current);
            next.AsSpan().AddScaled(-beside, previous);
            beside = CentreAndNormalise(next);
            if (beside < 1e-9)
                break;
            previous = current;
            current = next;
        }

        return SmallestEigenvalue(tridiagonal);
    }

    private static double[] Laplacian(Topology topology, double[] vector)
    {
        double[] result = new double[vector.Length];
        foreach (var (i, j) in topology.Edges)
        {
            double flow = topology.MetropolisWeight(i, j) * (vector[i] - vector[j]);
            result[i] += flow;
            result[j] -= flow;
        }

        return result;
    }

    // Bisection: the matrix less x·I is positive definite exactly while all its pivots are positive.
    private static double SmallestEigenvalue(List<(double Diagonal, double Beside)> matrix)
    {
        double low = 0;
        double high = 2;
        for (int halving = 0; halving < 60; halving++)
        {
            double x = (low + high) / 2;
            double pivot = 1;
            foreach (var row in matrix)
            {
                pivot = row.Diagonal - x - row.Beside * row.Beside / pivot;
                if (!(pivot > 0))
                    break;
            }

            // All the pivots are positive only below the lowest eigenvalue.
            if (pivot > 0)
                low = x;
            else
                high = x;
        }

        return low;
    }

    private static double CentreAndNormalise(double[] vector)
    {
        double mean = vector.Average();
        foreach (ref double value in vector.AsSpan())
            value -= mean;
        double norm = Math.Sqrt(Dot(vector, vector));
        foreach (ref double value in vector.AsSpan())
            value /= norm;
        return norm;
    }

    // Summed in order, so that agents on different processors derive the same settings from the gap.
    private static double Dot(double[] left, double[] right)
    {
        double sum = 0;
        for (int i = 0; i < left.Length; i++)
            sum += left[i] * right[i];
        return sum;
    }
}
