namespace TorchAdmm;

public sealed partial class CompressedAdmm
{
    private const int FinishAttempts = 3;

    /// <summary>
    /// Gives every agent the mean of their models, floating-point buffers such as BatchNorm's statistics included. Every agent must
    /// call it. One that has taken fewer steps than the others first keeps them company, with zero gradients. After local steps, the
    /// mean of a large tensor is rounded by less than half of what the agents differed, which saves three quarters of the bytes.
    /// </summary>
    /// <exception cref="PeerException">A neighbour has failed or is missing, in synchronous mode.</exception>
    public void Finish() => Finish(nearly: Options.TakesLocalSteps());

    /// <summary>Returns the square of how far the parameters moved, if the mean was taken nearly.</summary>
    internal double Finish(bool nearly)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        _table.RequireSameParameters();
        for (int attempt = 1; attempt <= FinishAttempts; attempt++)
        {
            try
            {
                var gathering = AwaitEveryone();
                double moved = 0;
                _stepper.Around(() =>
                {
                    if (nearly)
                        moved = new ModelState(_model).AverageNearly(gathering);
                    else
                        new ModelState(_model).Average(gathering);
                });
                RememberBuffers();
                return moved;
            }
            catch (PeerException e) when (Agent.Session.IsTolerant)
            {
                Agent.Session.Logger.GatheringFailed(Agent.Session.Rank, "average its model", e.Message);
            }
        }

        return 0;
    }

    private Gathering AwaitEveryone()
    {
        var collectives = Agent.Session.Collectives;
        collectives.WhileWaiting = () => Agent.Links.IsBehind(Round) && StepWithoutGradient();
        try
        {
            var gathering = collectives.Convene(Collectives.AfterTraining);
            int last = Agent.Session.IsTolerant ? Round : gathering.Reduce<int>([Round], Math.Max)[0];
            while (Round < last)
                StepWithoutGradient();
            return gathering;
        }
        finally
        {
            collectives.WhileWaiting = null;
        }
    }

    private bool StepWithoutGradient()
    {
        _stepper.BeginIdle(skipping: false);
        for (int stage = 0, stages = Agent.Rule.StagesOf(Round); stage < stages; stage++)
            ContinueRound(stage);
        return true;
    }
}
