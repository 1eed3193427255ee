namespace TorchAdmm;

/// <summary>The parameters of scikit-learn's <c>make_classification</c>, with its defaults.</summary>
public sealed record ClassificationOptions
{
    /// <summary>
    /// Features that place the clusters, at least 1. Each cluster needs its own corner of a cube of this many dimensions.
    /// </summary>
    public int Informative { get; init; } = 2;

    /// <summary>Features that are random linear combinations of the informative ones, at least 0.</summary>
    public int Redundant { get; init; } = 2;

    /// <summary>Features that copy an informative or redundant one, at least 0. All further features are noise.</summary>
    public int Repeated { get; init; }

    /// <summary>The number of classes, at least 1.</summary>
    public int Classes { get; init; } = 2;

    /// <summary>Gaussian clusters in each class, at least 1.</summary>
    public int ClustersPerClass { get; init; } = 2;

    /// <summary>Each class's share of the rows, adding up to at most 1. The last may be left out. Equal by default.</summary>
    public IReadOnlyList<double>? Weights { get; init; }

    /// <summary>The share of rows whose label is drawn at random, in [0, 1].</summary>
    public double FlipLabels { get; init; } = 0.01;

    /// <summary>Half the side of the cube, at least 0. More makes the task easier.</summary>
    public double Separation { get; init; } = 1;

    /// <summary>If false, the corners are moved at random.</summary>
    public bool Hypercube { get; init; } = true;

    /// <summary>Added to every feature. If null, each gets its own from ±<see cref="Separation"/>.</summary>
    public double? Shift { get; init; } = 0;

    /// <summary>Multiplies every feature after the shift. If null, each gets its own from 1 to 101.</summary>
    public double? Scale { get; init; } = 1;

    /// <summary>If false, rows stay in order of cluster, and features in the order informative, redundant, repeated, noise.</summary>
    public bool Shuffle { get; init; } = true;

    /// <summary>The type of the features: <c>Float32</c>, the default, or <c>Float64</c>.</summary>
    public ScalarType DataType { get; init; } = ScalarType.Float32;

    /// <summary>Decides everything random.</summary>
    public int Seed { get; init; }

    internal void Validate(int features)
    {
        Require.AtLeast(Informative, 1);
        Require.AtLeast(Redundant, 0);
        Require.AtLeast(Repeated, 0);
        Require.Between(Classes, 1, 10_000);
        Require.Between(ClustersPerClass, 1, 100);
        Require.Between(FlipLabels, 0, 1);
        Require.AtLeast(Separation, 0);
        Require.Between(Shift, -1e15, 1e15);
        Require.Between(Scale, -1e15, 1e15);
        Require.That(DataType is ScalarType.Float32 or ScalarType.Float64, nameof(DataType), "Float32 or Float64", DataType);
        long useful = (long)Informative + Redundant + Repeated;
        Require.That(features >= useful, nameof(features), $"at least the {useful} informative, redundant and repeated ones", features);
        Require.Between((double)Informative * (Informative + Redundant), 1, 1e8, "Informative × (Informative + Redundant)");
        double corners = Math.Ceiling(Math.Log2(Classes * ClustersPerClass));
        Require.That(
            Informative >= corners,
            nameof(Informative),
            $"at least {corners} for {Classes * ClustersPerClass} clusters",
            Informative
        );
        if (Weights is null)
            return;
        bool hasRightCount = Weights.Count == Classes || Weights.Count == Classes - 1;
        if (!hasRightCount || !Weights.All(weight => weight >= 0) || Weights.Sum() > 1 + 1e-9)
            throw new ArgumentException($"Weights must be {Classes} or {Classes - 1} shares of at least 0 that add up to at most 1.");
    }
}
