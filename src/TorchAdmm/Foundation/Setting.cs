namespace TorchAdmm;

/// <summary>The name of something that two agents, or a run and its checkpoint, must share.</summary>
/// <param name="Key">What is stored and sent. It must never change.</param>
/// <param name="Phrase">What a user reads in an error.</param>
internal sealed record Setting(string Key, string Phrase)
{
    /// <summary>Files of format versions 1 and 2 hold the phrase of their day. Whoever rewords a phrase gives the old one here.</summary>
    public string FormerKey { get; init; } = Phrase;

    /// <summary>A sentence for agents that differ in it, if the usual cause is not that they were given different values.</summary>
    public string? Hint { get; init; }
}
