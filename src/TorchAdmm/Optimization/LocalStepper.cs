using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Lets the agent's own optimizer step in every round, and shows the rule the weights only when an exchange is due.</summary>
internal sealed class LocalStepper : Stepper
{
    private readonly ILocalRule _rule;
    private readonly LocalParameter[] _parameters;
    private readonly EditAccumulator?[] _edits;
    private Dictionary<Parameter, OptimizerGroup>? _groups;

    public LocalStepper(Agent agent, ParameterTable table, HeldOptimizer optimizer)
        : base(agent, table, optimizer)
    {
        _rule = (ILocalRule)agent.Rule;
        _parameters = [.. table.Trained.Select((bound, index) => new LocalParameter(bound, index, _rule))];
        _edits = new EditAccumulator?[_parameters.Length];
        FindGroups();
    }

    public override bool NoticesSwaps => true;

    public override void BeforeChanges()
    {
        base.BeforeChanges();
        foreach (var edits in _edits)
            edits?.BeforeRound();
    }

    public override void AfterChanges()
    {
        base.AfterChanges();
        for (int index = 0; index < _edits.Length; index++)
        {
            _parameters[index].EndRound();
            _edits[index]?.AfterRound();
            if (_edits[index] is null && Table.Watches[index].WasEdited && _rule.NeedsEdits)
                _edits[index] = new(Table.Trained[index]);
        }
    }

    public override string? TryBegin()
    {
        FindGroups();
        Table.RequireSeparateGradients();
        bool checkedModel = false;
        foreach (var parameter in _parameters)
        {
            if (!parameter.TryMeasureGradient(mustKnow: Agent.Options.SkipNonFiniteGradients))
                return parameter.Name;

            // A parameter that was swapped for another gets no gradient any more.
            if (parameter.IsUnused && !checkedModel)
                Table.RequireSameParameters();
            checkedModel |= parameter.IsUnused;
        }

        if (Table.FindNonFinitePersonalGradient() is { } name)
            return name;
        foreach (var parameter in _parameters)
            parameter.PrepareStep(Agent.Round, Agent.Rule.ExchangesIn(Agent.Round));
        Optimizer!.Step();
        foreach (var parameter in _parameters)
            parameter.AfterStep();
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
            ReportEdits();
            foreach (var parameter in _parameters)
            {
                if (!parameter.TryReportWork())
                    throw Agent.Diverged($"On agent {Agent.Session.Rank}, a gradient of {parameter.Name} was NaN or infinite");
            }
        }

        Agent.RunStage(stage);
        for (int index = 0; index < _parameters.Length && stage == Agent.Stages - 1; index++)
            _parameters[index].WriteBack();
    }

    public override void SitOut()
    {
        if (Agent.Rule.ExchangesIn(Agent.Round))
            Agent.SitOut(silently: true);
    }

    public override void Around(Action averaging)
    {
        Table.BindWeights();
        ReportEdits();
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
        foreach (var parameter in _parameters)
            parameter.Persist(archive);
        for (int index = 0; index < _edits.Length; index++)
        {
            bool isKept = archive.Exchange(_edits[index] is not null);
            if (!isKept)
                _edits[index]?.Dispose();
            _edits[index] = isKept ? _edits[index] ?? new(Table.Trained[index]) : null;
            _edits[index]?.Persist(archive);
        }
    }

    public override void Dispose()
    {
        base.Dispose();
        Array.ForEach(_parameters, parameter => parameter.Dispose());
        Array.ForEach(_edits, edits => edits?.Dispose());
    }

    private void ReportEdits()
    {
        for (int index = 0; index < _edits.Length; index++)
            _edits[index]?.Report(_rule, index);
    }

    private void FindGroups()
    {
        Optimizer!.Refresh();
        if (_groups == Optimizer.GroupOf)
            return;
        _groups = Optimizer.GroupOf;
        for (int index = 0; index < _parameters.Length; index++)
            _parameters[index].Group = Table.Trained[index].FindIn(_groups);
    }
}
