namespace TorchAdmm;

/// <summary>
/// Gives the gradients to the rule in every round. An inner optimizer then steps along the direction that the rule left, or else plain
/// descent steps any personal parameters.
/// </summary>
internal sealed class RuleDescent(Trainee trainee, Rule rule) : IDescent
{
    /// <summary>Whether the rule leaves its direction in the gradients, for the user's optimizer to step along.</summary>
    private readonly bool _handsOver = trainee.Given.HasOptimizer;

    /// <summary>A rule that needs every agent gets a gradient of zero instead.</summary>
    public bool SitsOutSkippedRounds => rule.SurvivesAbsence;

    public string? TakeGradients() => Bind(isWritten: _handsOver);

    public void GoWithoutGradients(Turn turn)
    {
        trainee.ZeroGradients();
        Bind(isWritten: _handsOver || Follows(turn));
        if (Follows(turn))
            rule.FollowInNextRound();
    }

    public void BeforeExchange() { }

    public void AfterExchange(Turn turn)
    {
        trainee.Table.WriteBack(gradientsToo: _handsOver);
        if (!Follows(turn))
            trainee.Held?.Step();
    }

    // A link that starts afresh meanwhile reads the weights.
    public void BeforeSittingOut() => trainee.Table.BindWeights();

    public void Around(Action replace) => replace();

    public void Persist(StateArchive archive) { }

    public void Dispose() { }

    /// <summary>Whether the rule makes up a gradient for this agent, and moves its weights with the others'.</summary>
    private bool Follows(Turn turn) => turn == Turn.Idle && rule.SurvivesAbsence;

    /// <summary>Returns the name of a parameter whose gradient is not finite, if there is one.</summary>
    private string? Bind(bool isWritten)
    {
        trainee.Table.BindWeights();
        if (_handsOver)
            trainee.Table.RequireSeparateGradients();
        return trainee.Table.BindGradients(isWritten);
    }
}
