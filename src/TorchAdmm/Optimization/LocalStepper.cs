using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Lets the agent's own optimizer step in every round, and shows the rule the weights only when an exchange is due.</summary>
internal class LocalStepper : Stepper
{
    private readonly ILocalRule _rule;
    private readonly LocalParameter[] _parameters;

    public LocalStepper(Agent agent, ParameterTable table, OptimizerHelper optimizer)
        : base(agent, table, optimizer)
    {
        _rule = (ILocalRule)agent.Rule;
        var groups = OptimizerGroup.ByParameter(optimizer);
        _parameters = [.. table.Trained.Select((bound, index) => new LocalParameter(bound, index, bound.FindIn(groups), _rule))];
    }

    public override string? TryBegin()
    {
        Table.RequireIntact();
        bool checkedModel = false;
        foreach (var parameter in _parameters)
        {
            if (!parameter.TryMeasureGradient(mustKnow: Agent.Options.SkipNonFiniteGradients))
                return parameter.Name;

            // A parameter that was swapped for another gets no gradient any more.
            if (!parameter.HasGradient && !checkedModel)
                Table.RequireSameParameters();
            checkedModel |= !parameter.HasGradient;
        }

        foreach (var parameter in _parameters)
            parameter.PrepareStep();
        StepOptimizer();
        return null;
    }

    public override void BeginIdle(bool skipping) { }

    public override void RunStage(int stage)
    {
        if (!Agent.Rule.ExchangesIn(Agent.Round))
        {
            Agent.Links.KeepAlive();
            return;
        }

        if (stage == 0)
        {
            Table.BindWeights();
            foreach (var parameter in _parameters)
            {
                if (!parameter.TryReportWork())
                    throw Agent.Diverged($"On agent {Agent.Session.Rank}, a gradient of {parameter.Name} was NaN or infinite");
            }
        }

        Agent.RunStage(stage);
        if (stage == Agent.Rule.Stages - 1)
            Table.WriteBack(gradientsToo: false);
    }

    public override void SitOut()
    {
        if (Agent.Rule.ExchangesIn(Agent.Round))
            Agent.SitOut(silently: true);
    }

    public override void Around(Action averaging)
    {
        Table.BindWeights();
        _rule.BeforeAveraging();
        try
        {
            averaging();
        }
        finally
        {
            Table.BindWeights();
            _rule.AfterAveraging();
            Array.ForEach(_parameters, parameter => parameter.ForgetCorrection());
        }
    }

    public override void Persist(StateArchive archive)
    {
        base.Persist(archive);
        foreach (var parameter in _parameters)
            parameter.Persist(archive);
    }

    public override void Dispose()
    {
        base.Dispose();
        Array.ForEach(_parameters, parameter => parameter.Dispose());
    }
}
