using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>TorchSharp's SGD, made to follow our groups' settings. It steps what no rule and no optimizer of the user's does.</summary>
internal sealed class PlainDescent : SGD
{
    private readonly IReadOnlyList<GroupSettings> _settings;

    private PlainDescent(ParameterTable table, HashSet<Parameter> stepped)
        : base([.. table.Groups.Select(group => new ParamGroup(table.ParametersOf(group).FindAll(stepped.Contains), lr: 0))], 0) =>
        _settings = table.Groups;

    public static PlainDescent Of(ParameterTable table, IEnumerable<Parameter> stepped) =>
        Scopes.Outside(() => new PlainDescent(table, new(stepped, ReferenceEqualityComparer.Instance)));

    /// <summary>Takes over the current settings. SGD sums the gradients where our momentum averages them.</summary>
    public void Follow()
    {
        for (int index = 0; index < _settings.Count; index++)
        {
            var group = (ParamGroup)_parameter_groups[index];
            var settings = _settings[index];
            group.LearningRate = settings.LearningRate * (1 - settings.Momentum);
            group.Options.momentum = settings.Momentum;
            group.Options.weight_decay = settings.WeightDecay;
        }
    }
}
