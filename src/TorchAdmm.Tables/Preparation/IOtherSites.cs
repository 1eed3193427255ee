namespace TorchAdmm.Tables;

/// <summary>The other agents, where each has a table of its own.</summary>
internal interface IOtherSites
{
    /// <summary>This agent's.</summary>
    int Rank { get; }

    /// <summary>Gives the others this site's bytes, and returns by rank those of the sites that started the run.</summary>
    /// <param name="subject">What they are, for a user who asks to see them.</param>
    /// <param name="entry">This site's. If it joins later, they are not among the result.</param>
    /// <param name="binds">Whether the result decides how rows are read, and so must still hold when a tolerant run resumes.</param>
    IReadOnlyDictionary<int, byte[]> Share(string subject, byte[] entry, bool binds);

    /// <summary>Tells the sites that are training why this one will not join them.</summary>
    void TurnAway(string reason);
}
