using Microsoft.Extensions.Logging;

namespace TorchAdmm.Nats;

/// <summary>
/// Notices agents whose packets do not open. A process that understands anyone only warns of them, so that a newcomer with the wrong key
/// cannot end a run. One that understands nobody gives up.
/// </summary>
/// <param name="rank">This agent.</param>
/// <param name="logger">Hears once of each such agent.</param>
internal sealed class KeyWatch(int rank, ILogger logger)
{
    /// <summary>Those who have the same key get so long to be heard.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(3);

    private static readonly TimeSpan BetweenAnswers = TimeSpan.FromSeconds(0.5);

    private readonly Dictionary<int, TimeSpan> _answeredAt = [];
    private (string Text, TimeSpan Since)? _trouble;
    private bool _understandsSomeone;

    public void NoteOpened() => _understandsSomeone = true;

    /// <summary>Returns whether to send that agent an empty packet, from which it learns of the trouble too.</summary>
    public bool NoteClosed(int sender, Opening opening, TimeSpan now)
    {
        if (!_answeredAt.TryGetValue(sender, out var answeredAt))
        {
            string text = Explain(sender, opening);
            _trouble ??= (text, now);
            logger.KeysDiffer(text);
        }
        else if (now - answeredAt < BetweenAnswers)
        {
            return false;
        }

        _answeredAt[sender] = now;
        return true;
    }

    /// <summary>Why this process should give up, or null.</summary>
    public string? Refusal(TimeSpan now) => !_understandsSomeone && _trouble is var (text, since) && now - since > Grace ? text : null;

    private string Explain(int sender, Opening opening) =>
        opening switch
        {
            Opening.NoKey => $"Agent {sender} seals its messages, and agent {rank} has no key.",
            Opening.NotSealed => $"Agent {sender} does not seal its messages, and agent {rank} takes only sealed ones.",
            _ => $"Agent {rank} cannot open the messages of agent {sender}: their keys differ, or the messages were changed on the way.",
        } + " Give every site the same key, by --seal-key, TORCHADMM_SEAL_KEY or SealKeyFile.";
}
