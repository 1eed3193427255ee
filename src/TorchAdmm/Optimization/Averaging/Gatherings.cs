namespace TorchAdmm;

/// <summary>How agents combine their values.</summary>
internal enum Combination
{
    Mean,
    Sum,
    Max,
}

/// <summary>The calls that all agents make together: averaging their models, and agreeing on a few numbers.</summary>
/// <param name="trainee">What this agent trains.</param>
/// <param name="stepper">Its rounds.</param>
/// <param name="loop">Watches the user's loop, if it is theirs.</param>
internal sealed class Gatherings(Trainee trainee, Stepper stepper, LoopWatch? loop) : IDisposable
{
    private const int MaxAgreedValues = 65_536;

    private MeanModelInUse? _meanInUse;

    /// <summary>The agents that the last call reached.</summary>
    public IReadOnlyList<int> Covered { get; private set; } = [];

    public IReadOnlyList<int> Missing { get; private set; } = [];

    public bool IsMeanInUse => _meanInUse is { IsOver: false };

    private Agent Agent => stepper.Agent;

    /// <param name="nearly">Whether the mean may be rounded.</param>
    /// <param name="then">Is given the same agents, and the square of how far this one's parameters moved.</param>
    public void Finish(bool nearly, Action<Communicator, double> then)
    {
        RequireFitToAverage();
        double moved = 0;
        Gather(nameof(CompressedAdmm.Finish), Collectives.AfterTraining, communicator =>
        {
            // A tolerant ending may run again, and then finds little left to move.
            stepper.ReplaceWeights(() => moved = Math.Max(moved, Average(communicator, nearly)));
            then(communicator, moved);
        });
        if (Missing.Count > 0)
            Agent.Session.Logger.EndedWithoutAll(trainee.Rank, Ranks.InWords(Covered), Ranks.InWords(Missing));
    }

    public IDisposable UseMeanModel()
    {
        RequireFitToAverage();
        var inUse = new MeanModelInUse([]);
        try
        {
            Gather(nameof(CompressedAdmm.UseMeanModel), Agent.Round, communicator =>
            {
                // A tolerant call may run again, and must start from this agent's own weights.
                inUse.Dispose();
                Average(communicator, nearly: true, beforeOverwriting: tensors => inUse = new(tensors));
            });
        }
        catch
        {
            inUse.Dispose();
            throw;
        }

        _meanInUse = inUse;
        return inUse;
    }

    public double[] Agree(Combination combination, double[] values)
    {
        ArgumentNullException.ThrowIfNull(values);
        Require.Between(values.Length, 1, MaxAgreedValues, "The number of values");
        string noun = values.Length == 1 ? "value" : "values";
        string call = $"AgreeOn{combination} of {values.Length} {noun}";
        double[] agreed = [];
        Gather(call, Agent.Round, communicator =>
        {
            double[] all = combination == Combination.Max ? communicator.Reduce(values, Math.Max) : communicator.Sum(values);
            agreed = combination == Combination.Mean ? [.. all.Select(sum => sum / communicator.Agents)] : all;
        });
        return agreed;
    }

    public void Dispose() => _meanInUse?.Dispose();

    private void RequireFitToAverage()
    {
        trainee.Table.RequireSameParameters();
        if (loop?.ObjectionToAveraging(Agent.Round) is not { } objection)
            return;
        Agent.Leave(Farewell.Failed(objection));
        throw new InvalidOperationException(objection);
    }

    /// <summary>Returns the square of how far this agent's parameters moved.</summary>
    private double Average(Communicator communicator, bool nearly, Action<Tensor[]>? beforeOverwriting = null)
    {
        var state = trainee.Table.State;
        var own = new Contribution(Agent.RecentSteps, stepper.OnlyFollowed, new(trainee.Table, trainee.Edits, Agent.Rule));
        var survey = new ModelSurvey(state, communicator, own);
        if (survey.Counted.Count == 0)
            throw Agent.Diverged("Some weights of every agent are NaN or infinite");
        if (survey.NotFinite.Count > 0)
            Agent.Session.Logger.NotFiniteLeftOut(Ranks.InWords(survey.NotFinite), communicator.Rank);

        beforeOverwriting?.Invoke([.. state.Changing, .. survey.Drifted]);
        return new ModelMean(state, communicator).Take(survey, own, nearly);
    }

    /// <summary>Waits for the others, taking idle steps for any that are still training, and then does a task with them.</summary>
    private void Gather(string call, int round, Action<Communicator> task)
    {
        bool hasLoadedWeights = !IsMeanInUse && trainee.Edits.WouldBeReplaced();
        using var loaded = hasLoadedWeights ? new LoadedWeights(trainee.Table, stepper) : null;
        void Work(Communicator communicator)
        {
            loaded?.Dispose();
            task(communicator);
            Covered = communicator.Ranks;
            Missing = communicator.Ranks.Others(trainee.Peers.Agents);
        }

        void Run() => Agent.Session.Collectives.Run(round, call, Work, mayBeUneven: true);
        if (loop is null)
            Run();
        else
            loop.During(Run);
    }

    /// <summary>
    /// Weights that the user has just loaded. Idle steps would mingle them with those of agents that have yet to load theirs, so they are
    /// put back when this is disposed.
    /// </summary>
    private sealed class LoadedWeights(ParameterTable table, Stepper stepper) : IDisposable
    {
        private readonly int _round = stepper.Round;
        private Tensor[]? _copies = ModelState.CopiesOf(table.State.Changing);

        public void Dispose()
        {
            if (_copies is null)
                return;
            if (stepper.Round != _round)
                ModelState.Copy(_copies, table.State.Changing);
            stepper.OnlyFollowed = false;
            Array.ForEach(_copies, copy => copy.Dispose());
            _copies = null;
        }
    }
}
