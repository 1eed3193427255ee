namespace TorchAdmm;

/// <summary>A gradient was NaN or infinite, the numbers grew beyond any use, or one agent's steps were far longer than the others'.</summary>
public sealed class DivergenceException : Exception
{
    internal DivergenceException(string symptom, int round, int? agent = null, string? parameter = null)
        : base(
            $"{symptom} in round {round}. "
                + (
                    round == 0
                        ? "Check the data and the loss for NaN, infinity and very large numbers."
                        : "The run has probably diverged: lower the learning rate, and if that is not enough, gamma or alpha."
                )
        )
    {
        Round = round;
        Agent = agent;
        Parameter = parameter;
    }

    internal DivergenceException(Objection objection, int round)
        : base(objection.Text)
    {
        Round = round;
        Agent = objection.Agent;
        IsOfScale = objection.IsOfScale;
    }

    /// <summary>The round, counted from 0.</summary>
    public int Round { get; }

    /// <summary>The agent's rank, or null if the trouble is the mean model's.</summary>
    public int? Agent { get; }

    /// <summary>The parameter whose gradient was not finite, if that was the trouble. No state has then been touched.</summary>
    public string? Parameter { get; }

    /// <inheritdoc cref="Objection.IsOfScale"/>
    internal bool IsOfScale { get; }
}
