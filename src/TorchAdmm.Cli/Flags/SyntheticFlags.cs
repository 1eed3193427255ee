using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>The parameters of synthetic data.</summary>
internal sealed class SyntheticFlags : FlagSet
{
    private readonly Option<int?> _rows;
    private readonly Option<int?> _features;
    private readonly Option<int?> _informative;
    private readonly Option<int?> _redundant;
    private readonly Option<int?> _repeated;
    private readonly Option<int?> _classes;
    private readonly Option<int?> _clusters;
    private readonly Option<double?> _flip;
    private readonly Option<double?> _separation;
    private readonly Option<double?> _shift;
    private readonly Option<double?> _scale;
    private readonly Option<string[]> _weights;
    private readonly Option<bool> _perAgent;

    public SyntheticFlags(Command command)
        : base(command)
    {
        _rows = Whole("--rows", "Rows of each problem. [250 for each agent]");
        _features = Whole("--features", "All features. [50]");
        _perAgent = Switch("--per-agent", "A separate problem for each agent, one after another.");
        _informative = Whole("--informative", "Features that place the clusters. [2]");
        _redundant = Whole("--redundant", "Combinations of the informative features. [2]");
        _repeated = Whole("--repeated", "Copies of those two kinds. [0]");
        _classes = Whole("--classes", "Classes. [2]");
        _clusters = Whole("--clusters-per-class", "Clusters in each class. [2]");
        _weights = List("--weights", "W,W", "Each class's share. [equal]");
        _flip = Number("--flip-labels", "The share of random labels. [0.01]");
        _separation = Number("--separation", "How far apart the clusters are. [1]");
        _shift = Number("--shift", "Added to each feature. [0]");
        _scale = Number("--scale", "Multiplies each feature. [1]");
    }

    public NumericTable Generate(ParseResult given, int agents, int seed, bool paper)
    {
        var defaults = new ClassificationOptions();
        var options = new ClassificationOptions
        {
            Informative = given.GetValue(_informative) ?? defaults.Informative,
            Redundant = given.GetValue(_redundant) ?? defaults.Redundant,
            Repeated = given.GetValue(_repeated) ?? defaults.Repeated,
            Classes = given.GetValue(_classes) ?? defaults.Classes,
            ClustersPerClass = given.GetValue(_clusters) ?? defaults.ClustersPerClass,
            Weights = given.GetValue(_weights) is { Length: > 0 } weights
                ? [.. weights.Select(weight => Values.Number(weight, _weights.Name))]
                : null,
            FlipLabels = given.GetValue(_flip) ?? defaults.FlipLabels,
            Separation = given.GetValue(_separation) ?? defaults.Separation,
            Shift = given.GetValue(_shift) ?? defaults.Shift,
            Scale = given.GetValue(_scale) ?? defaults.Scale,
            DataType = ScalarType.Float64,
            Seed = seed,
        };
        Require.Between(agents, 1, Topology.MaxAgents);
        int problems = paper || given.GetValue(_perAgent) ? agents : 1;
        using var parts = SyntheticData.MakeClassificationPerAgent(
            problems,
            given.GetValue(_rows) ?? PaperTask.RowsAnAgent * agents / problems,
            given.GetValue(_features) ?? PaperTask.Features,
            options
        );
        return NumericTable.Of("the synthetic data", parts);
    }
}
