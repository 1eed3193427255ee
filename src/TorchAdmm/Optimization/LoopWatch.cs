using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>Watches a user's own loop for the slips that would spoil the model unseen, and says what to do about each.</summary>
/// <param name="rank">The agent.</param>
/// <param name="table">Its parameters.</param>
/// <param name="wrapped">The user's local optimizer, if there is one.</param>
/// <param name="logger">Receives the warnings.</param>
internal sealed class LoopWatch(int rank, ParameterTable table, HeldOptimizer? wrapped, ILogger logger)
{
    /// <summary>A loop that steps both optimizers does so from the start, and counting their steps is slow.</summary>
    private const int StepsCounted = 3;

    /// <summary>The step after which the parameters are searched for one that another optimizer trains.</summary>
    private const int StepOfSearch = 8;

    /// <summary>An agent is told that it ran out of batches if it has been idle for so many rounds, and this share of all.</summary>
    private const int ManyIdleRounds = 10;
    private const double LargeIdleShare = 0.1;

    private int _steps;
    private long? _countAfterStep;
    private bool _hasWarnedOfBoth;

    /// <summary>Whether leaving now would leave the agent with only a model of its own. A call that fails leaves it false.</summary>
    public bool IsUnfinished { get; set; }

    public void BeforeStep()
    {
        IsUnfinished = false;
        if (_countAfterStep is not null && !_hasWarnedOfBoth && wrapped!.CountSteps() > _countAfterStep)
        {
            _hasWarnedOfBoth = true;
            logger.BothOptimizersStep(rank);
        }
    }

    public void AfterStep()
    {
        IsUnfinished = true;
        _steps++;
        _countAfterStep = _steps <= StepsCounted ? wrapped?.CountSteps() : null;
        if (_steps == StepOfSearch && FindParameterTrainedElsewhere() is { } name)
            logger.TrainedByAnotherOptimizer(rank, name);
    }

    /// <summary>Why the agents' models must not be averaged, or null if they may.</summary>
    public string? ObjectionToAveraging(int round)
    {
        if (wrapped is null || round > 0 || wrapped.CountSteps() == 0)
            return null;
        bool trainedAlone = table.Trained.Any(HasGradient) && table.WouldBeReplaced();
        return trainedAlone
            ? $"Agent {rank} has trained its model without a step of CompressedAdmm, so it has exchanged nothing, and a mean of such models "
                + "would be poor. Call step on the result of Wrap, and not on the optimizer inside it."
            : null;
    }

    public void AfterFinish(int rounds, int idleRounds)
    {
        if (idleRounds >= ManyIdleRounds && idleRounds > LargeIdleShare * rounds)
            logger.RanOutOfSteps(rank, rounds - idleRounds, rounds);
    }

    public void BeforeLeaving()
    {
        if (IsUnfinished)
            logger.LeftWithoutFinish(rank);
    }

    private static unsafe bool HasGradient(BoundParameter parameter) => parameter.TryFindGradient(out _);

    private string? FindParameterTrainedElsewhere()
    {
        if (wrapped is null)
            return null;
        foreach (var (parameter, watch) in table.Trained.Zip(table.Watches))
        {
            if (parameter.FindIn(wrapped.GroupOf) is null && HasGradient(parameter) && watch.WasTouched)
                return parameter.Name;
        }

        return null;
    }
}
