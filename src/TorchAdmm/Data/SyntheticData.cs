namespace TorchAdmm;

/// <summary>Classification problems drawn from the same distribution as scikit-learn's <c>make_classification</c>.</summary>
public static class SyntheticData
{
    private const double MaxCells = 250_000_000;

    /// <summary>One problem, to be split among agents. Rows times features may be at most 250,000,000.</summary>
    public static Dataset MakeClassification(int rows = 100, int features = 20, ClassificationOptions? options = null) =>
        MakeClassificationPerAgent(1, rows, features, options)[0];

    /// <summary>A separate problem for each agent, as in the paper. All their rows times features may be at most 250,000,000.</summary>
    public static Partition MakeClassificationPerAgent(int agents, int rows = 100, int features = 20, ClassificationOptions? options = null)
    {
        options ??= new();
        Require.Between(agents, 1, Topology.MaxAgents);
        Require.AtLeast(rows, 1);
        options.Validate(features);
        Require.Between((double)agents * rows * features, 1, MaxCells, "Rows × features");
        TorchRuntime.Load();
        return new(Enumerable.Range(0, agents).Select(agent => new ClassificationProblem(options, rows, features, agent).Draw()));
    }
}
