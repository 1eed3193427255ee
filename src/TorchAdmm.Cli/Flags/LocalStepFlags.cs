using System.CommandLine;
using TorchSharp.Modules;

namespace TorchAdmm.Cli;

/// <summary>The agent's own optimizer, and how its steps are shared.</summary>
internal sealed class LocalStepFlags : FlagSet
{
    public const double AdamRate = 0.002;
    private const double SgdRate = 0.03;
    private const double DefaultMomentum = 0.9;
    private const double AdamWDecay = 0.01;

    private readonly Option<Kind?> _optimizer;
    private readonly Option<int?> _steps;
    private readonly Option<double?> _outerRate;
    private readonly Option<double?> _outerMomentum;

    public LocalStepFlags(Command command)
        : base(command)
    {
        _optimizer = Choice(
            "--local-optimizer",
            "Each agent steps with this on its own gradient. --lr, --momentum and --weight-decay are then its settings. [adam for cnn:group]",
            ("sgd", Kind.Sgd),
            ("adam", Kind.Adam),
            ("adamw", Kind.AdamW)
        );
        _steps = Whole("--local-steps", $"Steps from one exchange to the next. [{Specs.DefaultsByRule(rule => rule.DefaultLocalSteps)}]");
        _outerRate = Number("--outer-lr", "What the mean of the local steps is multiplied by. [automatic]");
        _outerMomentum = Number(
            "--outer-momentum",
            $"What {Rules.NamesWith(Features.OuterMomentum)} keeps from one exchange to the next, in [0, 1). [automatic]"
        );
    }

    private enum Kind
    {
        Sgd,
        Adam,
        AdamW,
    }

    /// <summary>What suited cnn:group on sites with different classes, where a longer momentum gained a point.</summary>
    public static OptimizerHelper ConvolutionalAdam(torch.nn.Module model) => torch.optim.Adam(model.parameters(), lr: 0.003, beta1: 0.97);

    public bool NamesOptimizer(ParseResult given) => given.GetValue(_optimizer) is not null;

    /// <summary>Adds these flags to the options, and moves the settings of plain descent to the local optimizer if there is one.</summary>
    public TrainingOptions Apply(ParseResult given, TrainingOptions options, double? rate, double? momentum, double? decay)
    {
        options = options with
        {
            LocalSteps = given.GetValue(_steps),
            OuterLearningRate = given.GetValue(_outerRate),
            OuterMomentum = given.GetValue(_outerMomentum),
        };
        if (given.GetValue(_optimizer) is not { } kind)
            return options;

        Require.FromZeroBelowOne(momentum, "Momentum");
        Require.AtLeast(decay, 0, "WeightDecay");
        return options with
        {
            LocalOptimizer = model => Create(kind, model.parameters(), rate, momentum ?? DefaultMomentum, decay),
            LearningRate = null,
            Momentum = null,
            WeightDecay = 0,
        };
    }

    private static OptimizerHelper Create(Kind kind, IEnumerable<Parameter> parameters, double? rate, double momentum, double? decay) =>
        kind switch
        {
            Kind.Sgd => torch.optim.SGD(parameters, rate ?? SgdRate, momentum, weight_decay: decay ?? 0),
            Kind.Adam => torch.optim.Adam(parameters, rate ?? AdamRate, momentum, weight_decay: decay ?? 0),
            _ => torch.optim.AdamW(parameters, rate ?? AdamRate, momentum, weight_decay: decay ?? AdamWDecay),
        };
}
