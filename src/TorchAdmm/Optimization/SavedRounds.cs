using System.IO.Hashing;

namespace TorchAdmm;

/// <summary>The rounds of the state that synchronous agents are about to restore, each from a file of its own.</summary>
internal sealed class SavedRounds
{
    private readonly Communicator _communicator;

    /// <exception cref="PeerException">The files have different settings.</exception>
    public SavedRounds(Communicator communicator, int own, Description settings)
    {
        _communicator = communicator;
        long hash = XxHash32.HashToUInt32(settings.ToBytes());

        // Of those that have come furthest, the lowest rank has the highest key.
        long key = ((long)own << 16) | (ushort)~communicator.Rank;
        long[] maxima = communicator.Reduce<long>([key, -own, hash, -hash], Math.Max);
        if (maxima[2] != -maxima[3])
            throw new PeerException("The agents restored state with different settings. Restore files of the same run on all.");
        Latest = (int)(maxima[0] >> 16);
        Furthest = (ushort)~maxima[0];
        Earliest = (int)-maxima[1];
    }

    public int Earliest { get; }

    public int Latest { get; }

    /// <summary>An agent that has the latest.</summary>
    public int Furthest { get; }

    /// <summary>Asks every agent whether it has a file of the earliest round.</summary>
    public bool AllHaveTheEarliest(bool own) => _communicator.Reduce<int>([own ? 1 : 0], Math.Min)[0] == 1;
}
