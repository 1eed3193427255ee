namespace TorchAdmm;

// The calls that all agents make together.
public sealed partial class CompressedAdmm : IIdleStepper
{
    private const int MaxAgreedValues = 65_536;

    private MeanModelInUse? _meanInUse;
    private Idleness _idleness;

    private enum Combination
    {
        Mean,
        Sum,
        Max,
    }

    /// <summary>
    /// The ranks whose weights or values went into the last <see cref="Finish()"/>, <see cref="UseMeanModel"/> or agreement. In
    /// synchronous mode that is all of them. In tolerant mode it is those that could be reached, and perhaps this agent alone.
    /// </summary>
    public IReadOnlyList<int> AgentsCovered { get; private set; } = [];

    /// <summary>The other ranks, which that call could not reach.</summary>
    public IReadOnlyList<int> AgentsMissing { get; private set; } = [];

    /// <summary>
    /// Gives every agent the mean of their models. Every agent must call it, and one that has taken fewer steps than the others first
    /// steps along without a gradient. Buffers such as BatchNorm's statistics count by the steps that each agent has lately taken. The mean
    /// of a large tensor is rounded by less than the agents differed, which saves most of the bytes, unless you have changed that tensor
    /// by hand. An agent whose weights are not finite is named in a warning, and takes the mean of the others. In tolerant mode, see
    /// <see cref="AgentsMissing"/> for who is left out.
    /// </summary>
    /// <exception cref="InvalidOperationException">Only the wrapped optimizer has been stepped, and never this one.</exception>
    /// <exception cref="DivergenceException">No agent's weights are finite.</exception>
    /// <exception cref="PeerException">
    /// A synchronous neighbour has failed, is missing or is in another call. Or fewer agents came than
    /// <see cref="FaultTolerance.MinAgents"/>, in which case the model holds their mean.
    /// </exception>
    public void Finish()
    {
        Finish(nearly: true, (_, _) => { });
        _loop?.AfterFinish(Round, _idleness.Rounds);
        _idleness = default;
        if (Options.FaultTolerance?.Shortfall(AgentsCovered, AgentsMissing) is { } shortfall)
            throw new PeerException(shortfall);
    }

    /// <summary>
    /// Puts the agents' mean model in place of this agent's own until the result is disposed. Training then goes on to the same bits as
    /// without it. Every agent must call it, and it sends as much as <see cref="Finish()"/>.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed, is missing or is in another call, in synchronous mode.</exception>
    public IDisposable UseMeanModel()
    {
        BeginAveraging();
        MeanModelInUse? inUse = null;
        try
        {
            Together(nameof(UseMeanModel), isEnding: false, communicator =>
            {
                inUse?.Dispose();
                Average(communicator, nearly: true, beforeOverwriting: tensors => inUse = new(this, tensors));
            });
            return _meanInUse = inUse ?? new(this, []);
        }
        catch
        {
            inUse?.Dispose();
            throw;
        }
    }

    /// <summary>
    /// The mean of the agents' values, with the same bits on each. Every agent must call it. One that has taken fewer steps than the
    /// others first steps along without a gradient; tolerant agents must call it after the same number of steps.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed, is missing or is in another call, in synchronous mode.</exception>
    public double AgreeOnMean(double value) => Agree(Combination.Mean, [value])[0];

    /// <summary>The mean of each of up to 65,536 values, as <see cref="AgreeOnMean(double)"/> gives for one.</summary>
    public double[] AgreeOnMean(params double[] values) => Agree(Combination.Mean, values);

    /// <summary>The sum of the agents' values, under the rules of <see cref="AgreeOnMean(double)"/>.</summary>
    public double AgreeOnSum(double value) => Agree(Combination.Sum, [value])[0];

    /// <summary>The sum of each of several values, such as a count of hits and one of rows.</summary>
    public double[] AgreeOnSum(params double[] values) => Agree(Combination.Sum, values);

    /// <summary>The largest of the agents' values, under the rules of <see cref="AgreeOnMean(double)"/>.</summary>
    public double AgreeOnMax(double value) => Agree(Combination.Max, [value])[0];

    /// <summary>The largest of each of several values.</summary>
    public double[] AgreeOnMax(params double[] values) => Agree(Combination.Max, values);

    void IIdleStepper.StepIdle()
    {
        RequireOwnModel();
        _stepper.BeforeChanges();
        _stepper.BeginIdle(skipping: false);
        _idleness.Rounds++;
        _idleness.OnlyFollowed = true;
        for (int stage = 0, stages = Agent.Stages; stage < stages; stage++)
            ContinueRound(stage);
    }

    void IIdleStepper.CatchUp() => CatchUp();

    /// <param name="nearly">Whether the mean may be rounded.</param>
    /// <param name="then">Is given the same agents, and the square of how far this one's parameters moved.</param>
    internal void Finish(bool nearly, Action<Communicator, double> then)
    {
        BeginAveraging();
        double moved = 0;
        Together(nameof(Finish), isEnding: true, communicator =>
        {
            ReplaceWeights(() => moved = Math.Max(moved, Average(communicator, nearly)));
            then(communicator, moved);
        });
        if (AgentsMissing.Count > 0)
            Agent.Session.Logger.EndedWithoutAll(Agent.Session.Rank, Ranks.InWords(AgentsCovered), Ranks.InWords(AgentsMissing));
    }

    private void BeginAveraging()
    {
        RequireOwnModel();
        _table.RequireSameParameters();
        _loop?.IsUnfinished = false;
        if (_loop?.ObjectionToAveraging(Round) is not { } objection)
            return;
        Agent.Fail(objection);
        throw new InvalidOperationException(objection);
    }

    /// <summary>Returns the square of how far this agent's parameters moved.</summary>
    private double Average(Communicator communicator, bool nearly, Action<Tensor[]>? beforeOverwriting = null)
    {
        var state = _table.State;
        var own = new Contribution(Agent.RecentSteps, _idleness.OnlyFollowed, new(_table, Agent.Rule));
        var survey = new ModelSurvey(state, communicator, own);
        if (survey.Counted.Count == 0)
            throw Agent.Diverged("Some weights of every agent are NaN or infinite");
        if (survey.NotFinite.Count > 0)
            Options.Log.NotFiniteLeftOut(Ranks.InWords(survey.NotFinite), communicator.Rank);

        beforeOverwriting?.Invoke([.. state.Changing, .. survey.Drifted]);
        return new ModelMean(state, communicator).Take(survey, own, nearly);
    }

    private double[] Agree(Combination combination, double[] values)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        ArgumentNullException.ThrowIfNull(values);
        Require.Between(values.Length, 1, MaxAgreedValues, "The number of values");
        double[] agreed = [.. values];
        Together($"AgreeOn{combination} of {values.Length} {(values.Length == 1 ? "value" : "values")}", isEnding: false, communicator =>
        {
            double[] all = combination == Combination.Max ? communicator.Reduce(values, Math.Max) : communicator.Sum(values);
            agreed = combination == Combination.Mean ? [.. all.Select(sum => sum / communicator.Agents)] : all;
        });
        return agreed;
    }

    private void Together(string call, bool isEnding, Action<Communicator> task)
    {
        // Weights that were just loaded would mingle with those of agents that are still training, and have yet to load theirs.
        Tensor[] loaded = _meanInUse is null && _table.WouldBeReplaced() ? ModelState.CopiesOf(_table.State.Changing) : [];
        int before = Round;
        bool wasUnfinished = _loop?.IsUnfinished == true;
        _loop?.IsUnfinished = false;
        void PutBack()
        {
            ModelState.Copy(loaded, Round == before ? [] : _table.State.Changing);
            if (loaded.Length > 0)
                _idleness.OnlyFollowed = false;
            Array.ForEach(loaded, tensor => tensor.Dispose());
            loaded = [];
        }

        void Work(Communicator communicator)
        {
            PutBack();
            task(communicator);
            (AgentsCovered, AgentsMissing) = (communicator.Ranks, communicator.Ranks.Others(Options.Topology!.Agents));
        }

        try
        {
            Agent.Session.Collectives.Run(isEnding ? Collectives.AfterTraining : Round, call, Work, mayBeUneven: true);
            _loop?.IsUnfinished = wasUnfinished;
        }
        finally
        {
            PutBack();
        }
    }

    private void RequireOwnModel()
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        if (_meanInUse is not null)
            throw new InvalidOperationException(
                "The mean model is in use. Dispose the result of UseMeanModel first, on every agent alike."
            );
    }

    /// <summary>It is saved as it stands.</summary>
    private struct Idleness
    {
        /// <summary>The rounds since the last ending in which this agent only kept the others company.</summary>
        public int Rounds;

        /// <summary>Whether it has had such a round since its user last stepped or replaced its weights.</summary>
        public bool OnlyFollowed;
    }

    private sealed class MeanModelInUse(CompressedAdmm owner, Tensor[] overwritten) : IDisposable
    {
        private Tensor[]? _own = ModelState.CopiesOf(overwritten);

        public void Dispose()
        {
            if (_own is null)
                return;
            if (!owner._disposed)
                ModelState.Copy(_own, overwritten);
            Array.ForEach(_own, tensor => tensor.Dispose());
            (_own, owner._meanInUse) = (null, null);
        }
    }
}
