namespace TorchAdmm;

/// <summary>
/// The local optimizer that a private run gets by default. The plain rule must carry every noisy gradient through its short messages, and
/// falls several points behind all-reduce. With local steps an agent has its own at once.
/// </summary>
/// <param name="Rate">Null until the agents' sizes are known, unless the user gave it.</param>
/// <param name="WeightDecay">The user's.</param>
internal sealed record PrivateSgd(double? Rate, double WeightDecay)
{
    /// <summary>The local rule stretches the steps of SGD by about this much.</summary>
    public const double Stretch = 1.43;

    /// <summary>Gives it to a private run of the default rule, unless a setting belongs to another kind of descent.</summary>
    public static TrainingOptions WhereItSuits(TrainingOptions given)
    {
        bool isOpen = given is { Algorithm: Algorithm.Catg, HasOptimizer: false, Momentum: null, Gamma: null, Rho: null, Alpha: null };
        if (given.Privacy is null || !isOpen)
            return given;
        var local = new PrivateSgd(given.LearningRate, given.WeightDecay).In(given);
        return OptionRules.Objection(local) is null ? local : given;
    }

    /// <summary>Null unless the options have one whose rate is still open.</summary>
    public static TrainingOptions? WithOpenRate(AdmmOptions options, double? rate) =>
        options is TrainingOptions { PrivateSgd: { Rate: null } open } ofLoop ? (open with { Rate = rate }).In(ofLoop) : null;

    /// <summary>The options with this as their local optimizer. While the rate is open, 1 stands in for it, and no step is taken.</summary>
    public TrainingOptions In(TrainingOptions options) =>
        options with
        {
            PrivateSgd = this,
            LocalOptimizer = model => torch.optim.SGD(model.parameters(), Rate ?? 1, weight_decay: WeightDecay),
            LearningRate = null,
            WeightDecay = 0,
        };

    /// <summary>The options as the user gave them.</summary>
    public TrainingOptions OutOf(TrainingOptions options) =>
        options with
        {
            PrivateSgd = null,
            LocalOptimizer = null,
            LearningRate = Rate,
            WeightDecay = WeightDecay,
        };
}
