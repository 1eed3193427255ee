using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>How far a steady gradient moves a weight in a step, where there is a formula for it.</summary>
internal enum Response
{
    /// <summary>There is none, so it is measured.</summary>
    Unknown,

    /// <summary>In proportion to the gradient.</summary>
    Linear,

    /// <summary>By the gradient over its typical size.</summary>
    Normalised,

    /// <summary>By the gradient over the root of the sum of its squares so far.</summary>
    Accumulated,
}

/// <summary>The one place that knows kinds of optimizer by their types: TorchSharp's, and those that users have added.</summary>
internal static class OptimizerTable
{
    private static readonly Lock Gate = new();

    private static Row[] s_rows =
    [
        Of<SGD, SGD.Options>(Response.Linear, options => Decaying(options.weight_decay, options.maximize)),
        Of<ASGD, ASGD.Options>(Response.Linear, options => Decaying(options.weight_decay, options.maximize)),
        Of<Adam, Adam.Options>(Response.Normalised, options => Decaying(options.weight_decay, options.maximize)),
        Of<AdamW, AdamW.Options>(Response.Normalised, options =>
            new() { DecoupledWeightDecay = options.weight_decay ?? 0, Maximizes = options.maximize == true }
        ),
        Of<Adamax, Adamax.Options>(Response.Normalised, options => Decaying(options.weight_decay)),
        Of<NAdam, NAdam.Options>(Response.Normalised, options => Decaying(options.weight_decay)),
        Of<RAdam, RAdam.Options>(Response.Normalised, options => Decaying(options.weight_decay)) with
        {
            Fault = "TorchSharp's RAdam applies the learning rate twice from its sixth step on, so it hardly learns. Use AdamW.",
        },
        Of<RMSProp, RMSProp.Options>(Response.Normalised, options => Decaying(options.weight_decay, options.maximize)),
        Of<Adagrad, Adagrad.Options>(Response.Accumulated, options => Decaying(options.weight_decay)),
        Of<Adadelta, Adadelta.Options>(Response.Unknown, options => Decaying(options.weight_decay, options.maximize)),
        Of<Rprop, Rprop.Options>(Response.Unknown, options => Decaying(weightDecay: 0, options.maximize)),
    ];

    private static readonly Row Stranger = new(typeof(OptimizerHelper), typeof(OptimizerOptions), Response.Unknown, (_, _) => default);

    public static void Add<TOptimizer>(Func<TOptimizer, ParamGroup, OptimizerTraits> describe)
        where TOptimizer : OptimizerHelper
    {
        OptimizerTraits Checked(OptimizerHelper optimizer, ParamGroup group)
        {
            var traits = describe((TOptimizer)optimizer, group);
            Require.AtLeast(traits.WeightDecay, 0, nameof(traits.WeightDecay));
            Require.AtLeast(traits.DecoupledWeightDecay, 0, nameof(traits.DecoupledWeightDecay));
            Require.FromZeroBelowOne(traits.Momentum, nameof(traits.Momentum));
            return traits;
        }

        lock (Gate)
            s_rows = [new(typeof(TOptimizer), Options: null, Response.Unknown, Checked), .. s_rows];
    }

    /// <summary>An optimizer that only borrows the options of one of TorchSharp's is taken to mean the same by them.</summary>
    public static Row Find(OptimizerHelper optimizer, ParamGroup group)
    {
        var rows = Volatile.Read(ref s_rows);
        var own = Array.Find(rows, row =>
            row.Optimizer.IsInstanceOfType(optimizer) && row.Options?.IsInstanceOfType(group.Options) != false
        );
        if (own is not null)
            return own;
        var borrowed = Array.Find(rows, row => row.Options?.IsInstanceOfType(group.Options) == true);
        return borrowed is null ? Stranger : Stranger with { Describe = borrowed.Describe };
    }

    private static Row Of<TOptimizer, TOptions>(Response response, Func<TOptions, OptimizerTraits> describe)
        where TOptions : OptimizerOptions =>
        new(typeof(TOptimizer), typeof(TOptions), response, (_, group) => describe((TOptions)group.Options));

    private static OptimizerTraits Decaying(double? weightDecay, bool? maximize = false) =>
        new() { WeightDecay = weightDecay ?? 0, Maximizes = maximize == true };

    /// <param name="Optimizer">The kind of optimizer.</param>
    /// <param name="Options">The type of its groups' options, if it is one of TorchSharp's.</param>
    /// <param name="Response">How it answers a gradient.</param>
    /// <param name="Describe">Reads a group's current settings.</param>
    internal sealed record Row(
        Type Optimizer,
        Type? Options,
        Response Response,
        Func<OptimizerHelper, ParamGroup, OptimizerTraits> Describe
    )
    {
        /// <summary>What is wrong with the optimizer itself, if anything.</summary>
        public string? Fault { get; init; }
    }
}
