namespace TorchAdmm;

/// <summary>The list of rules.</summary>
internal static class Rules
{
    private static readonly SortedDictionary<Algorithm, RuleDefinition> Definitions = new()
    {
        [Algorithm.Catg] = new CatgDefinition(),
        [Algorithm.Atg] = new AtgDefinition(),
        [Algorithm.AllReduce] = new AllReduceDefinition(),
        [Algorithm.Cpp] = new CppDefinition(),
        [Algorithm.Cgt] = new CgtDefinition(),
        [Algorithm.Beer] = new BeerDefinition(),
        [Algorithm.Choco] = new ChocoDefinition(),
        [Algorithm.FedAvg] = new FedAvgDefinition(),
        [Algorithm.DiLoCo] = new DiLoCoDefinition(),
        [Algorithm.SparseLoCo] = new SparseLoCoDefinition(),
    };

    public static IEnumerable<RuleDefinition> All => Definitions.Values;

    public static RuleDefinition Of(Algorithm algorithm)
    {
        if (!Definitions.TryGetValue(algorithm, out var definition))
            Require.Defined(algorithm, nameof(Algorithm));
        return definition!;
    }

    /// <summary>The rules that take a setting, if need be with a local optimizer, as in "a, b or c".</summary>
    public static string NamesWith(Features feature)
    {
        string[] names = [.. All.Where(rule => rule.Has(feature) || rule.WithLocalOptimizer.Has(feature)).Select(rule => rule.Name)];
        return names.Length == 1 ? names[0] : $"{string.Join(", ", names[..^1])} or {names[^1]}";
    }

    public static string Name(this Algorithm algorithm) => Of(algorithm).Name;
}
