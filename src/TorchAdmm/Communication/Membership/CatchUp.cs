namespace TorchAdmm;

/// <summary>
/// Notices that a tolerant agent has fallen far behind a neighbour with which it has no link, and fetches that one's round and weights.
/// Replaying the rounds would slow everyone, and its old weights would undo part of their training.
/// </summary>
/// <param name="session">The agent.</param>
/// <param name="slack">The rounds by which exchanges alone may part two neighbours.</param>
/// <param name="links">Its links.</param>
/// <param name="admission">Null in a simulation, whose agents never part in their rounds.</param>
internal sealed class CatchUp(Session session, int slack, List<TolerantLink> links, Admission? admission)
{
    private readonly PulsedPresence? _presence = admission?.Presence;

    /// <summary>More rounds than timing alone puts between neighbours.</summary>
    private readonly long _lead = 16L + slack;
    private TimeSpan _keepsWeightsUntil = TimeSpan.MinValue;

    /// <summary>Set from taking a welcome until a link is up. The neighbours run on meanwhile, which is no reason to ask again.</summary>
    private bool _isFresh;
    private int? _skipTo;

    /// <inheritdoc cref="Progress.SharedRound"/>
    public int SharedRound { get; set; }

    public bool HasNews => admission?.HasWelcome == true;

    private int Round => _presence!.Own.Progress.Round;

    private bool KeepsWeights => _presence is null || _presence.Now < _keepsWeightsUntil;

    /// <summary>Tells the others how far this agent has come.</summary>
    public void Publish(int round, bool isUrgent = false) =>
        _presence?.Announce(_presence.Own with { Progress = new(round, SharedRound) }, isUrgent);

    /// <summary>The user has set the weights, perhaps to earlier ones, and the neighbours may be about to do the same.</summary>
    public void KeepOwnWeights() => _keepsWeightsUntil = _presence?.Now + session.Patience.Silence ?? TimeSpan.MinValue;

    public void MarkFresh(bool isFresh)
    {
        _isFresh = isFresh;
        _skipTo = null;
    }

    public bool IsFarBehind(TolerantLink link) => link.IsDown && !_isFresh && !KeepsWeights && IsFarBehind(link.Neighbour.Pulse.Progress);

    public bool IsFarBehind(Progress other)
    {
        long sharedLead = (long)other.SharedRound - SharedRound;
        bool hasMissedTraining = sharedLead > _lead || (SharedRound == 0 && sharedLead > 0);
        if (hasMissedTraining)
            return true;

        // Both were cut off at about the same time, and the other has run on alone.
        return sharedLead >= -_lead && (long)other.Round - Round > _lead && !links.Exists(link => link.IsUp);
    }

    /// <summary>Asks a neighbour that is far ahead for a welcome, and returns one that has come and is still of use.</summary>
    public Welcome? Poll()
    {
        if (admission is null)
            return null;
        if (admission.TakeWelcome() is { } welcome)
            return !KeepsWeights && IsFarBehind(welcome.Progress) ? welcome : null;
        foreach (var link in links)
        {
            if (link.IsWanted && IsFarBehind(link))
                admission.Ask(link.Neighbour);
        }

        return null;
    }

    /// <summary>Starting a link takes whole models, and on a slow line the neighbour has run on meanwhile.</summary>
    public void Reconnect()
    {
        int ahead = links.Where(link => link.IsUp).Max(link => link.Neighbour.Round);
        _isFresh = false;
        _skipTo = !KeepsWeights && ahead - Round > _lead ? ahead : null;
    }

    /// <summary>The round to go on with, after one that is over.</summary>
    public int RoundAfter(int round)
    {
        int next = Math.Max(round + 1, _skipTo ?? 0);
        _skipTo = null;
        return next;
    }
}
