namespace TorchAdmm;

/// <summary>What the links need from an update rule. Synchronous links are numbered by the neighbour's place in ascending rank.</summary>
internal interface ILinkState
{
    /// <summary>How many exchanges later a message is first needed. With 2, it has two backward passes in which to travel.</summary>
    int Lag { get; }

    /// <summary>How many rounds there are to one exchange, which takes place in the last of them.</summary>
    int Interval { get; }

    /// <summary>The most exchanges by which an agent runs ahead of a neighbour.</summary>
    int Lead { get; }

    /// <summary>The rounds by which exchanges alone may part two tolerant neighbours.</summary>
    int Slack => (2 + Lead) * Interval;

    long MaxMessageBytes { get; }

    /// <summary>Whether an agent can miss a round, or a neighbour, without harm. Such a rule takes an empty message as no news.</summary>
    bool SurvivesAbsence { get; }

    /// <summary>Whether <see cref="TryReceive"/> touches only its own link's state, so that links may be served at once.</summary>
    bool ReceivesInParallel { get; }

    /// <summary>Null if the rule's steps are not guarded.</summary>
    ILinkGuard? Guard => null;

    /// <summary>Applies a neighbour's message. A malformed one changes nothing and gives false.</summary>
    bool TryReceive(int link, ReadOnlyMemory<byte> message);

    /// <summary>Learns that the oldest message whose fate was open has arrived.</summary>
    void Confirm(int link, ReadOnlyMemory<byte> message);

    /// <summary>Undoes the sending of that message, which was lost. The fate of the later ones is still open.</summary>
    void Retract(int link, ReadOnlyMemory<byte> lost, IEnumerable<ByteBuffer> later);

    /// <summary>Makes room for one more neighbour, on a link that counts as open until it is closed.</summary>
    void AddLink();

    /// <summary>Carries on without a neighbour.</summary>
    void Close(int link);

    /// <summary>Starts this end of a closed link afresh, and writes what the other end needs to know.</summary>
    void Offer(int link, ByteBuffer offer);

    /// <summary>Takes a link back into use, given the other end's offer. A malformed one gives false.</summary>
    bool TryReopen(int link, ReadOnlySpan<byte> offer);
}
