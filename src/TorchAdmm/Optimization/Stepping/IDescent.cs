namespace TorchAdmm;

/// <summary>Who turns gradients into steps: the rule itself, or an optimizer of the agent's own. <see cref="Stepper.Step"/> gives the order.</summary>
internal interface IDescent : IDisposable
{
    /// <summary>Whether an agent that skips a round leaves the rule out of it too.</summary>
    bool SitsOutSkippedRounds { get; }

    /// <summary>If a gradient is not finite, this changes nothing and returns that parameter's name.</summary>
    string? TakeGradients();

    void GoWithoutGradients(Turn turn);

    /// <summary>Shows the rule what it needs.</summary>
    void BeforeExchange();

    /// <summary>Gives the model what the rule has made.</summary>
    void AfterExchange(Turn turn);

    /// <summary>Readies the rule for a simulated round in which it only receives.</summary>
    void BeforeSittingOut();

    /// <inheritdoc cref="Stepper.ReplaceWeights"/>
    void Around(Action replace);

    void Persist(StateArchive archive);
}
