namespace TorchAdmm;

/// <summary>Guyon's Madelon design: Gaussian clusters, each with its own covariance, on corners of a cube.</summary>
internal sealed class ClassificationProblem(ClassificationOptions options, int rows, int features, int agent)
{
    private RandomStream _random = RandomStream.For(options.Seed, Purpose.Synthetic, agent);

    private int Clusters => options.Classes * options.ClustersPerClass;

    public Dataset Draw()
    {
        int informative = options.Informative;
        int useful = informative + options.Redundant;
        double[][] centres = Centres();
        double[] redundancy = Uniform(informative * options.Redundant);
        int[] copied = [.. Enumerable.Range(0, options.Repeated).Select(_ => (int)((useful - 1) * _random.NextUnit() + 0.5))];
        double[] shifts = [.. Uniform(features).Select(u => options.Shift ?? u * options.Separation)];
        double[] scales = [.. Uniform(features).Select(u => options.Scale ?? 51 + 50 * u)];
        int[] rowPlaces = Places(rows);
        int[] columnPlaces = Places(features);

        using var scope = torch.NewDisposeScope();
        var table = torch.empty([rows, features], options.DataType, torch.CPU);
        long[] labels = new long[rows];
        double[] gaussian = new double[informative];
        double[] row = new double[features];
        double[] placed = new double[features];
        int next = 0;
        foreach (var (cluster, size) in ClusterSizes().Index())
        {
            double[] covariance = size > 0 ? Uniform(informative * informative) : [];
            for (int end = next + size; next < end; next++)
            {
                FillGaussian(gaussian);
                Array.Clear(row);
                centres[cluster].CopyTo(row);
                AddProduct(gaussian, covariance, row.AsSpan(0, informative));
                AddProduct(row.AsSpan(0, informative), redundancy, row.AsSpan(informative..useful));
                for (int i = 0; i < copied.Length; i++)
                    row[useful + i] = row[copied[i]];
                FillGaussian(row.AsSpan(useful + copied.Length));

                for (int column = 0; column < features; column++)
                    placed[columnPlaces[column]] = (row[column] + shifts[column]) * scales[column];
                table.Write((long)rowPlaces[next] * features, placed);
                labels[rowPlaces[next]] =
                    _random.NextUnit() < options.FlipLabels ? _random.NextBelow(options.Classes) : cluster % options.Classes;
            }
        }

        return new(table, torch.tensor(labels));
    }

    private static void AddProduct(ReadOnlySpan<double> vector, ReadOnlySpan<double> matrix, Span<double> result)
    {
        for (int i = 0; i < vector.Length; i++)
            result.AddScaled(vector[i], matrix.Slice(i * result.Length, result.Length));
    }

    private int[] ClusterSizes()
    {
        double[] given = [.. options.Weights ?? [.. Enumerable.Repeat(1.0 / options.Classes, options.Classes)]];
        double[] weights = [.. given, Math.Max(0, 1 - given.Sum())];
        int[] sizes = [.. Enumerable.Range(0, Clusters).Select(k => (int)(rows * weights[k % options.Classes] / options.ClustersPerClass))];
        for (int i = 0, missing = rows - sizes.Sum(); i < missing; i++)
            sizes[i % Clusters]++;
        return sizes;
    }

    private double[][] Centres()
    {
        HashSet<string> taken = [];
        List<double[]> centres = [];
        while (centres.Count < Clusters)
        {
            double[] corner = Uniform(options.Informative);
            if (taken.Add(string.Concat(corner.Select(u => u < 0 ? '-' : '+'))))
                centres.Add([.. corner.Select(u => double.CopySign(options.Separation, u))]);
        }

        if (options.Hypercube)
            return [.. centres];
        double[] byColumn = Uniform(options.Informative);
        double[] byCluster = Uniform(Clusters);
        return
        [
            .. centres.Select((centre, k) => centre.Select((value, i) => value * (byCluster[k] + 1) / 2 * (byColumn[i] + 1) / 2).ToArray()),
        ];
    }

    private double[] Uniform(int count) => [.. Enumerable.Range(0, count).Select(_ => _random.NextBetween(-1, 1))];

    private int[] Places(int count) => options.Shuffle ? _random.Permutation(count) : [.. Enumerable.Range(0, count)];

    private void FillGaussian(Span<double> values)
    {
        foreach (ref double value in values)
            value = _random.NextGaussian();
    }
}
