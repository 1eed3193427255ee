namespace TorchAdmm;

/// <summary>Draws the fate of the messages that one agent sends to another.</summary>
internal sealed class FaultyLink(NetworkFaults faults, int seed, int sender, int receiver)
{
    private RandomStream _random = RandomStream.For(seed, Purpose.Faults, sender, receiver);
    private bool _wasLost;

    // Gilbert's two-state chain, with the given share lost overall and runs at least as long as independent losses give.
    public bool NextIsLost()
    {
        double recovery = Math.Min(1 / faults.Burst, 1 - faults.Drop);
        double chanceOfLoss = _wasLost ? 1 - recovery : recovery * faults.Drop / (1 - faults.Drop);
        _wasLost = _random.NextUnit() < chanceOfLoss;
        return _wasLost;
    }

    public bool NextIsRepeated() => _random.NextUnit() < faults.Duplicate;

    /// <summary>How many rounds late a message is.</summary>
    public int NextDelay() => faults.Delay + _random.NextBelow(faults.Jitter + 1);
}
