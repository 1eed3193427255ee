using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>Gives the gradients to the rule in every round. An inner optimizer then steps along the direction that the rule left.</summary>
internal sealed class GradientStepper(Agent agent, ParameterTable table, OptimizerHelper? inner) : Stepper(agent, table, inner)
{
    private bool _sitsOut;

    public override string? TryBegin()
    {
        _sitsOut = false;
        Table.BindWeights();
        return Table.BindGradients(writable: Optimizer is not null);
    }

    public override void BeginIdle(bool skipping)
    {
        Table.ZeroGradients();
        TryBegin();
        _sitsOut = skipping && Agent.Rule.SurvivesAbsence;
    }

    public override void RunStage(int stage)
    {
        if (_sitsOut)
        {
            Agent.SitOut(silently: false);
            return;
        }

        Agent.RunStage(stage);
        if (stage < Agent.Rule.Stages - 1)
            return;
        Table.WriteBack(gradientsToo: Optimizer is not null);
        StepOptimizer();
    }

    public override void SitOut()
    {
        Table.BindWeights();
        Agent.SitOut(silently: true);
    }
}
