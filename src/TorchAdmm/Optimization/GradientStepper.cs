namespace TorchAdmm;

/// <summary>
/// Gives the gradients to the rule in every round. An inner optimizer then steps along the direction that the rule left, or else plain
/// descent steps any personal parameters.
/// </summary>
internal sealed class GradientStepper(Agent agent, ParameterTable table, HeldOptimizer? optimizer) : Stepper(agent, table, optimizer)
{
    private readonly bool _handsOver = agent.Options.HasOptimizer;
    private bool _sitsOut;
    private bool _follows;

    public override string? TryBegin()
    {
        _sitsOut = false;
        _follows = false;
        return Bind();
    }

    public override void BeginIdle(bool skipping)
    {
        Table.ZeroGradients();
        Optimizer?.ZeroOtherGradients();
        _sitsOut = skipping && Agent.Rule.SurvivesAbsence;
        _follows = !skipping && Agent.Rule.SurvivesAbsence;
        Bind();
        if (_follows)
            Agent.Rule.FollowInNextRound();
    }

    public override void RunStage(int stage)
    {
        if (_sitsOut)
        {
            Agent.SitOut(silently: false);
            return;
        }

        Agent.RunStage(stage);
        if (stage < Agent.Stages - 1)
            return;
        Table.WriteBack(gradientsToo: _handsOver);
        if (!_follows)
            Optimizer?.Step();
    }

    public override void SitOut()
    {
        Table.BindWeights();
        Agent.SitOut(silently: true);
    }

    /// <summary>Returns the name of a parameter whose gradient is not finite, if there is one.</summary>
    private string? Bind()
    {
        Table.BindWeights();
        if (_handsOver)
            Table.RequireSeparateGradients();
        return Table.BindGradients(writable: _handsOver || _follows);
    }
}
