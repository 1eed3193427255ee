using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>An ordinary training job, written as it would be for one machine.</summary>
/// <param name="Name">What selects it on the command line.</param>
internal sealed record Recipe(string Name)
{
    public int Agents { get; init; } = 8;

    public required int Steps { get; init; }

    /// <summary>The rows that one agent takes in a step.</summary>
    public required int BatchSize { get; init; }

    /// <summary>Deals the rows, given the number of agents and a seed.</summary>
    public required Func<int, int, RecipeData> Data { get; init; }

    public required Func<Model> CreateModel { get; init; }

    public required Func<Model, OptimizerHelper> CreateOptimizer { get; init; }

    public required Goal Goal { get; init; }

    /// <summary>What the learning rate is multiplied by, given the step and the length of the run.</summary>
    public Func<int, int, double> Schedule { get; init; } = Schedules.Constant;

    /// <summary>The longest gradient that is left as it is, if they are clipped.</summary>
    public double? ClipNorm { get; init; }

    /// <summary>The job that one machine runs first, if this one is a fine-tune.</summary>
    public Recipe? Pretraining { get; init; }
}
