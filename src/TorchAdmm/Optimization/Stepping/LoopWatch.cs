using Microsoft.Extensions.Logging;

namespace TorchAdmm;

/// <summary>Watches a user's own loop for the slips that would spoil the model unseen, and says what to do about each.</summary>
internal sealed class LoopWatch(Trainee trainee)
{
    /// <summary>A loop that steps both optimizers does so from the start, and counting their steps is slow.</summary>
    private const int StepsCounted = 3;

    /// <summary>The step after which the parameters are searched for one that another optimizer trains.</summary>
    private const int StepOfSearch = 8;

    /// <summary>An agent is told that it ran out of batches if it has been idle for so many rounds, and this share of all.</summary>
    private const int ManyIdleRounds = 10;
    private const double LargeIdleShare = 0.1;

    private readonly HeldOptimizer? _wrapped = trainee.Given.LocalOptimizer is null ? null : trainee.Held;
    private int _steps;
    private long? _countAfterStep;
    private bool _hasWarnedOfBoth;

    /// <summary>Whether leaving now would leave the agent with only a model of its own.</summary>
    private bool _isUnfinished;

    private ILogger Logger => trainee.Given.Log;

    /// <summary>Learns that the training so far is safe in a checkpoint.</summary>
    public void AfterSaving() => _isUnfinished = false;

    /// <summary>Runs a call of the user's. If it fails, its error says enough, and no warning follows on leaving.</summary>
    public void During(Action call)
    {
        bool wasUnfinished = _isUnfinished;
        _isUnfinished = false;
        call();
        _isUnfinished = wasUnfinished;
    }

    public void BeforeStep()
    {
        _isUnfinished = false;
        if (_countAfterStep is not null && !_hasWarnedOfBoth && _wrapped!.CountSteps() > _countAfterStep)
        {
            _hasWarnedOfBoth = true;
            Logger.BothOptimizersStep(trainee.Rank);
        }
    }

    public void AfterStep()
    {
        _isUnfinished = true;
        _steps++;
        _countAfterStep = _steps <= StepsCounted ? _wrapped?.CountSteps() : null;
        if (_steps == StepOfSearch && FindParameterTrainedElsewhere() is { } name)
            Logger.TrainedByAnotherOptimizer(trainee.Rank, name);
    }

    /// <summary>Why the agents' models must not be averaged, or null if they may.</summary>
    public string? ObjectionToAveraging(int round)
    {
        _isUnfinished = false;
        if (_wrapped is null || round > 0 || _wrapped.CountSteps() == 0)
            return null;
        bool trainedAlone = trainee.Table.Trained.Any(HasGradient) && trainee.Edits.WouldBeReplaced();
        return trainedAlone
            ? $"Agent {trainee.Rank} has trained its model without a step of CompressedAdmm, so it has exchanged nothing, and a mean of such models "
                + "would be poor. Call step on the result of Wrap, and not on the optimizer inside it."
            : null;
    }

    public void AfterFinish(int rounds, int idleRounds)
    {
        if (idleRounds >= ManyIdleRounds && idleRounds > LargeIdleShare * rounds)
            Logger.RanOutOfSteps(trainee.Rank, rounds - idleRounds, rounds);
    }

    public void BeforeLeaving()
    {
        if (_isUnfinished)
            Logger.LeftWithoutFinish(trainee.Rank);
    }

    private static unsafe bool HasGradient(BoundParameter parameter) => parameter.TryFindGradient(out _);

    private string? FindParameterTrainedElsewhere()
    {
        if (_wrapped is null)
            return null;
        foreach (var (segment, parameter) in trainee.Table.Trained.Index())
        {
            if (parameter.FindIn(_wrapped.GroupOf) is null && HasGradient(parameter) && trainee.Edits.WasTouched(segment))
                return parameter.Name;
        }

        return null;
    }
}
